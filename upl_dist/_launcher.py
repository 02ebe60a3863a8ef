"""What a launcher's variables say about this process. They are there before Horovod is imported."""

import os
from typing import NamedTuple

# The innermost launcher comes first, as horovodrun and mpirun may run within a Slurm step.
_VARIABLES = (
    ("horovodrun", "HOROVOD_RANK", "HOROVOD_SIZE"),
    ("mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("mpirun", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("mpiexec or srun", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


class Place(NamedTuple):
    launcher: str = ""
    rank: int = 0
    size: int = 1


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def place() -> Place:
    for launcher, rank, size in _VARIABLES:
        # `srun --pty` gives a shell to its first task alone.
        if _number(size) and not (launcher == "srun" and "SLURM_PTY_PORT" in os.environ):
            return Place(launcher, _number(rank), _number(size))
    # A batch script is one process, though it is told how many tasks its job may start.
    in_a_step = _number("SLURM_PROCID") or "SLURM_STEP_ID" in os.environ
    if in_a_step and "SLURM_PTY_PORT" not in os.environ:
        return Place("srun", _number("SLURM_PROCID"), _number("SLURM_NTASKS") or 1)
    return Place()


def is_worker() -> bool:
    """Whether a launcher started this process as one of several."""
    return place().size > 1


def is_leader() -> bool:
    return place().rank == 0
