"""What a launcher's variables say about this process. They are there before Horovod is imported."""

import os
from typing import NamedTuple

# The innermost launcher comes first, as mpirun may run within a Slurm step.
_VARIABLES = (
    ("mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("mpirun", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("mpiexec or srun", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# Within a Slurm job, only some of mpirun's processes are in a step.
_JOB_NAMES = {
    "OMPI_COMM_WORLD_RANK": ("PMIX_NAMESPACE",),
    "SLURM_PROCID": ("SLURM_JOB_ID", "SLURM_STEP_ID"),
}
_INDEX = "JOB_COMPLETION_INDEX"


class Place(NamedTuple):
    launcher: str = ""
    rank: int = 0
    size: int = 1
    rank_variable: str = ""


def _read_number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _read(launcher: str, rank: str, size: str) -> Place:
    return Place(launcher, _read_number(rank), _read_number(size) or 1, rank)


def read_launch() -> Place:
    told = _read_number("HOROVOD_SIZE")
    if told == 1:
        return Place()
    if told and "HOROVOD_RANK" in os.environ:
        launcher = "horovodrun" if has_rendezvous() else "The launcher"
        return _read(launcher, "HOROVOD_RANK", "HOROVOD_SIZE")
    interactive = _is_slurms_shell()
    for launcher, rank, size in _VARIABLES:
        if _read_number(size) and not (launcher == "srun" and interactive):
            return _read(launcher, rank, size)
    # A batch script is one process, though it is told how many tasks its job may start.
    if (_read_number("SLURM_PROCID") or "SLURM_STEP_ID" in os.environ) and not interactive:
        return _read("srun", "SLURM_PROCID", "SLURM_NTASKS")
    return _read("Kubernetes", _INDEX, "HOROVOD_SIZE") if told else Place()


def _is_slurms_shell() -> bool:
    """`srun --pty` gives one to its first task alone. A step started from it has no terminal."""
    if "SLURM_PTY_PORT" not in os.environ or _read_number("SLURM_PROCID"):
        return False
    try:
        return os.readlink(f"/proc/{_read_number('SLURM_TASK_PID')}/fd/0").startswith("/dev/pts/")
    except OSError:
        return True


def has_rendezvous() -> bool:
    """Whether the launcher serves Horovod's rendezvous itself, as horovodrun does."""
    return bool(os.environ.get("HOROVOD_GLOO_RENDEZVOUS_ADDR"))


def read_job_name() -> list[str]:
    """The same for all processes of one mpirun or srun, and for no others."""
    return [os.environ.get(name, "") for name in _JOB_NAMES.get(read_launch().rank_variable, ())]


def find_launch_fault() -> str | None:
    """What is wrong with variables that were set by hand, and would leave this worker alone."""
    size, (launcher, rank, workers, variable) = os.environ.get("HOROVOD_SIZE"), read_launch()
    if size and not _read_number("HOROVOD_SIZE"):
        return f"HOROVOD_SIZE must be the number of workers, not {size!r}."
    if os.environ.get("HOROVOD_RANK") and not size and workers == 1:
        return "HOROVOD_RANK is set without HOROVOD_SIZE. Set that to the number of workers."
    if size and int(size) != workers:
        return f"HOROVOD_SIZE is {size}, but {launcher} started {workers}. Set HOROVOD_RANK too."
    if workers > 1 and variable not in os.environ:
        return (
            f"HOROVOD_SIZE is {workers}, but this process has no rank. Set HOROVOD_RANK, or on "
            "Kubernetes give the Job `completionMode: Indexed`."
        )
    if workers > 1 and not (os.environ[variable].isdecimal() and rank < workers):
        return f"{variable} is {os.environ[variable]!r}, and must be from 0 to {workers - 1}."
    return None


def may_have_peers() -> bool:
    """A pod of an Indexed Job is not told how many there are, nor if they are one process group."""
    return _INDEX in os.environ and not os.environ.get("HOROVOD_SIZE") and not is_worker()


def is_worker() -> bool:
    """Whether a launcher started this process as one of several."""
    return read_launch().size > 1


def is_leader() -> bool:
    return read_launch().rank == 0
