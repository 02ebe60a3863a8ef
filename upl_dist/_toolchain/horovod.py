"""Builds Horovod's last source release against the installed TensorFlow."""

import hashlib
import json
import logging
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from upl_dist._base.errors import JobFailed, UplError, explain_unfit_packages
from upl_dist._toolchain import count_usable_cores, find_cache_dir
from upl_dist._toolchain.cuda import fingerprint_cuda, has_gpu_driver
from upl_dist._toolchain.horovod_patches import patch

log = logging.getLogger(__name__)

RELEASE = "0.28.1"
# Raise this with each patch that changes behaviour, so that earlier builds are known and replaced.
_PATCHES = "upl3"
_SOUND = ("upl1", "upl2")
"""Earlier builds that train as well on a CPU. The first needs one like that which made it."""
_SHA256 = "92a43f5a94c43907a56805bad15f19700c62ffc83b7ca483f9e104e229f67ef0"
_BUILD_ENV = {
    "HOROVOD_WITH_TENSORFLOW": "1",
    "HOROVOD_WITH_GLOO": "1",
    "HOROVOD_WITHOUT_MPI": "1",
    "HOROVOD_WITHOUT_PYTORCH": "1",
    "HOROVOD_WITHOUT_MXNET": "1",
    # The bundled Gloo asks for a CMake so old that CMake 4 refuses it.
    "CMAKE_POLICY_VERSION_MINIMUM": "3.5",
}
_ASK = """
import json, horovod.tensorflow as hvd, tensorflow as tf
gpus = len(tf.config.list_physical_devices("GPU"))
print(json.dumps([bool(hvd.nccl_built()), bool(hvd.mpi_built()), gpus]))
"""


def read_installed_version(*names: str) -> str | None:
    """The version of the first of these distributions that is installed."""
    for name in names:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return None


def read_tensorflow_version() -> str | None:
    return read_installed_version("tensorflow", "tensorflow-cpu")


def read_build_target() -> str | None:
    """The TensorFlow version that the installed Horovod was compiled against."""
    try:
        record = metadata.distribution("horovod").locate_file("horovod/metadata.json")
        return str(json.loads(record.read_text())["tensorflow"])
    except (metadata.PackageNotFoundError, OSError, KeyError, ValueError):
        return None


def is_ready() -> bool:
    return read_build_target() is not None and read_build_target() == read_tensorflow_version()


def require() -> None:
    if not is_ready():
        raise UplError(
            "More than one worker needs Horovod built for the installed TensorFlow. "
            "Run `upl install-horovod`, or train with one worker."
        )


def _list_patches() -> str:
    return (read_installed_version("horovod") or "").partition("+")[2]


def find_flaw(uses_nccl: bool = False) -> str | None:
    """A warning about a build that works, but lacks our patches."""
    patches = _list_patches()
    if patches == _PATCHES or (patches in _SOUND and not uses_nccl):
        return None
    if patches in _SOUND:
        flaw = "can wait for ever for a worker that has died"
    else:
        flaw = (
            "sends training traffic from the address of the host's name, whichever interface was "
            "chosen"
        )
    return f"This build of Horovod {flaw}. Run `upl install-horovod` again, with --nccl for GPUs."


class Loaded(NamedTuple):
    has_nccl: bool
    has_mpi: bool
    gpus: int
    """That TensorFlow can use on this host."""


def _run_python(code: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def _read_cause(done: subprocess.CompletedProcess[str]) -> str:
    last_line = done.stderr.strip().rpartition("\n")[2]
    return last_line.rstrip(".") or f"exit code {done.returncode}"


def require_tensorflow_to_load() -> None:
    """It is tried in a process of its own, which takes seconds."""
    done = _run_python("import tensorflow")
    if done.returncode:
        raise explain_unfit_packages(f"tensorflow does not load ({_read_cause(done)})")


def load_elsewhere() -> Loaded:
    """Loads Horovod in a process of its own, which takes seconds."""
    done = _run_python(_ASK)
    if done.returncode:
        raise UplError(
            f"Horovod does not load: {_read_cause(done)}. If a library is missing, add its folder "
            "to LD_LIBRARY_PATH. Otherwise uninstall Horovod, and run `upl install-horovod`."
        )
    return Loaded(*json.loads(done.stdout.splitlines()[-1]))


def require_a_gpu_each(workers: int) -> None:
    """For workers on this host. Only a host with NVIDIA's driver is asked."""
    if workers < 2 or not has_gpu_driver():
        return
    loaded = load_elsewhere()
    if loaded.has_nccl and 0 < loaded.gpus < workers:
        raise UplError(
            f"NCCL needs a GPU for each worker, and this host has {loaded.gpus} for {workers}. Ask "
            "for fewer workers, or set CUDA_VISIBLE_DEVICES= to train on the CPU."
        )


def _has_more_than_gloo() -> bool:
    try:
        loaded = load_elsewhere()
    except UplError:
        return False
    return loaded.has_nccl or loaded.has_mpi


def install(nccl: bool = False) -> None:
    """Install Horovod into this environment, compiling it unless the cache has this build."""
    tensorflow = read_tensorflow_version()
    if tensorflow is None:
        raise UplError("TensorFlow is not installed. Install it first: pip install tensorflow")
    if is_ready() and not nccl:
        if _list_patches() == _PATCHES:
            log.info("Horovod %s is already built for TensorFlow %s.", RELEASE, tensorflow)
            return
        if _has_more_than_gloo():
            log.warning(
                "The installed Horovod has NCCL or MPI, and is kept, though it lacks our latest "
                "patches. To replace it, run `upl install-horovod --nccl`, or uninstall it first."
            )
            return
    folder = find_build_folder(tensorflow, nccl)
    if not any(folder.glob("*.whl")):
        require_tensorflow_to_load()  # The build would blame CMake.
        log.info(
            "Compiling Horovod %s for TensorFlow %s. This takes 2 to 4 minutes, once; "
            "the compiler's output is in %s.",
            *(RELEASE, tensorflow, folder / "build.log"),
        )
        _build(folder, tensorflow, nccl)
    log.info("Installing Horovod from %s.", folder)
    _run_pip(folder, "install", "--force-reinstall", "--no-deps", str(next(folder.glob("*.whl"))))
    if nccl:
        load_elsewhere()  # A missing symbol or library shows only now.


def find_build_folder(tensorflow: str, nccl: bool) -> Path:
    """Named after all that goes into the wheel. pip's own cache would ignore that."""
    flavour = f"nccl-{fingerprint_cuda()}" if nccl else "gloo"
    key = f"tf{tensorflow}-{sys.implementation.cache_tag}-{platform.machine()}-{flavour}"
    return find_cache_dir() / f"horovod-{RELEASE}-{_PATCHES}-{key}"


def _build(folder: Path, tensorflow: str, nccl: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    env = {**_BUILD_ENV, "MAKEFLAGS": f"-j{min(count_usable_cores(), 8)}"}
    if platform.machine() == "x86_64":
        # All that TensorFlow asks of a processor. Horovod would add whatever this one has.
        env["HOROVOD_BUILD_ARCH_FLAGS"] = "-mavx"
    if nccl:
        env["HOROVOD_GPU_OPERATIONS"] = "NCCL"
    plain = ("--no-deps", "--no-build-isolation", "--no-cache-dir")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        source = f"horovod=={RELEASE}"
        _run_pip(folder, "download", *plain, "--no-binary=horovod", "-d", scratch, source, env=env)
        archive = next(Path(scratch).glob("*.tar.gz"))
        if hashlib.sha256(archive.read_bytes()).hexdigest() != _SHA256:
            raise UplError(f"{archive.name} is not Horovod's published source. Check pip's index.")
        with tarfile.open(archive) as tar:
            tar.extraction_filter = getattr(tarfile, "data_filter", None)
            tar.extractall(scratch)
        tree = Path(scratch) / f"horovod-{RELEASE}"
        patch(tree, tensorflow)
        env["HOROVOD_LOCAL_VERSION"] = _PATCHES
        _run_pip(folder, "wheel", "-v", *plain, "-w", scratch, str(tree), env=env)
        wheel = next(Path(scratch).glob("*.whl"))
        with zipfile.ZipFile(wheel) as built:
            # Its CMake reads the path as a pattern, and with a "+" misplaces the library.
            if not any(name.startswith("horovod/tensorflow/mpi_lib") for name in built.namelist()):
                raise UplError(
                    f"Horovod cannot be built in {folder}. Set UPL_CACHE_DIR to a folder whose "
                    "path has only letters, digits, dots and dashes."
                )
        wheel.replace(folder / wheel.name)


def _run_pip(folder: Path, *arguments: str, env: dict[str, str] | None = None) -> None:
    record = folder / "build.log"
    with record.open("a") as output:
        done = subprocess.run(
            [sys.executable, "-m", "pip", *arguments],
            stdout=output,
            stderr=subprocess.STDOUT,
            env={**os.environ, **(env or {})},
            check=False,
        )
    if done.returncode:
        raise JobFailed(f"`pip {arguments[0]}` failed for Horovod. Its output is in {record}.")
