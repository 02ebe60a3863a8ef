"""Joins the processes that a launcher started into one Horovod job."""

import os
from typing import Any, NamedTuple

import tensorflow as tf

from upl_dist._base.errors import UplError
from upl_dist._base.launcher import find_launch_fault, has_rendezvous, read_launch
from upl_dist._launching.file_rendezvous import get_rendezvous_folder
from upl_dist._launching.orphans import exit_with_horovodrun, exit_with_mpirun
from upl_dist._store.folder import Folder
from upl_dist._toolchain import count_usable_cores, horovod

# Horovod's own stall shutdown cannot tell slow from stuck. It is left for workers that all wait.
_LAST_RESORT_SECONDS = 24 * 3600
_STALL = "HOROVOD_STALL_SHUTDOWN_TIME_SECONDS"
_GLOO = "HOROVOD_GLOO_TIMEOUT_SECONDS"
_SECONDS_TO_COME = 300


class Joined(NamedTuple):
    hvd: Any
    """The Horovod module."""
    stall_seconds: float
    """How long a worker may go without progress."""
    cores: int
    """This worker's share of its host's."""


_joined: list[Joined] = []


def _read_seconds(name: str) -> float:
    try:
        return max(0.0, float(os.environ.get(name) or 0))
    except ValueError:
        raise UplError(f"{name} must be a number of seconds, not {os.environ[name]!r}.") from None


def join(folder: Folder | None = None, reached_at: str = "") -> Joined:
    """Returns once every worker has called this. A process joins once.

    Unless horovodrun started them, the workers need a folder for their rendezvous: by default,
    one in the working directory. `reached_at` is an address of this host that the others can reach.
    """
    if not _joined:
        _joined.append(_join(folder or get_rendezvous_folder(Folder.at("."), ""), reached_at))
    return _joined[0]


def _join(folder: Folder, reached_at: str) -> Joined:
    if fault := find_launch_fault():
        raise UplError(fault)
    horovod.require()
    # Fresh pages for each table-sized tensor would be most of an exchange's cost. This allocator
    # keeps what it has had, and by default would stop at 64 GB.
    os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "true")
    os.environ.setdefault("TF_CPU_BFC_MEM_LIMIT_IN_MB", str(2**24))
    # Gloo would give up on a late or frozen worker after 30 seconds. A dead one's sockets close,
    # and that is noticed at once whatever this says.
    seconds_to_come = (
        _read_seconds("HOROVOD_START_TIMEOUT") or _read_seconds(_GLOO) or _SECONDS_TO_COME
    )
    os.environ.setdefault(_GLOO, "1800")
    stall_seconds = _read_seconds(_STALL) or _read_seconds(_GLOO) or 1800
    os.environ[_STALL] = str(int(max(_LAST_RESORT_SECONDS, 2 * stall_seconds)))
    import horovod.tensorflow as hvd

    from upl_dist._launching.rendezvous import rendezvous

    if not tf.config.list_physical_devices("GPU"):
        # At its default of 1 ms, Horovod's polling takes a sixth of a training core.
        os.environ.setdefault("HOROVOD_CYCLE_TIME", "10")
    launcher, _, size, rank_variable = read_launch()
    if launcher.startswith("mpi"):
        exit_with_mpirun(rank_variable)
    # A Horovod that was built with MPI, and not by us, joins through that.
    if size == 1 or has_rendezvous() or (hvd.mpi_built() and launcher.endswith("run")):
        hvd.init()
        exit_with_horovodrun(stall_seconds)
        sharers = hvd.local_size()
    else:
        with rendezvous(folder, seconds_to_come, reached_at) as placement:
            hvd.init()
        sharers = placement.sharers
    if hvd.size() != size:
        raise UplError(
            f"{launcher} started {size} processes, but this Horovod joined {hvd.size()} of them, "
            "so they would train apart. Uninstall it, and run `upl install-horovod`."
        )
    return Joined(hvd, stall_seconds, count_usable_cores() // sharers)
