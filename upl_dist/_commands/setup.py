"""Commands that look after the installation."""

import logging

import click

logger = logging.getLogger(__name__)


@click.command()
@click.option("--gpu", is_flag=True, help="Try the GPU instead, alone or under a launcher.")
def doctor(gpu: bool) -> int:
    """Check Python, Java, the compiler and Horovod."""
    from upl_dist._toolchain import checks

    if gpu:
        from upl_dist._training.steps.device_check import check_devices

        if not (found := check_devices()):
            return 0  # The leader speaks for all, and a failure here would cut it short.
    else:
        found = [*checks.check_system(), *checks.check_packages()]
    click.echo("\n".join(map(str, found)))
    return int(any(check.fix for check in found if check.name != "Horovod"))


@click.command()
@click.option("--nccl", is_flag=True, help="Build for GPUs, with NCCL.")
def install_horovod(nccl: bool) -> None:
    """Build Horovod for the installed TensorFlow."""
    from upl_dist._toolchain import checks, horovod

    checks.require_build_tools("Horovod")
    horovod.install(nccl)


@click.command()
@click.argument("archive")
def pack(archive: str) -> None:
    """Write this environment to an ARCHIVE, for hosts without a compiler."""
    import tempfile
    from pathlib import Path

    from upl_dist._store.outputs import replace_file, require_replaceable
    from upl_dist._toolchain import checks, horovod, packing

    out = packing.check_archive_path(archive)
    require_replaceable(str(out), "packed environment", packing.is_archive)
    checks.require_build_tools("Packing")
    horovod.install()
    from upl_dist._training.steps.compiling import build_portable

    with tempfile.TemporaryDirectory() as prebuilt:
        build_portable(Path(prebuilt))
        logger.info("Writing %s.", out)
        with replace_file(str(out)) as stream:
            packing.pack(stream, Path(prebuilt))
    click.echo(
        f"{out} has {out.stat().st_size / 1e9:.1f} GB. Its hosts need this release of Linux, and "
        f"this Python at {packing.find_interpreter()}."
    )


COMMANDS = [doctor, install_horovod, pack]
