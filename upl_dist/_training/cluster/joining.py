"""Joins the processes that a launcher started into one Horovod job."""

import os
from functools import cache
from typing import Any, NamedTuple

import tensorflow as tf

from upl_dist._errors import UplError
from upl_dist._launcher import place
from upl_dist._training.cluster.launch import require_horovod

# Horovod's own stall shutdown cannot tell slow from stuck. It is left for workers that all wait.
_LAST_RESORT_SECONDS = 24 * 3600
_STALL = "HOROVOD_STALL_SHUTDOWN_TIME_SECONDS"


class Joined(NamedTuple):
    hvd: Any
    """The Horovod module."""
    stall_seconds: float
    """How long a worker may go without progress."""


def _seconds(name: str) -> float:
    try:
        return max(0.0, float(os.environ.get(name) or 0))
    except ValueError:
        raise UplError(f"{name} must be a number of seconds, not {os.environ[name]!r}.") from None


@cache
def join() -> Joined:
    """Returns once every worker has called this."""
    require_horovod()
    # Fresh pages for each table-sized tensor would be most of an exchange's cost. This allocator
    # keeps what it has had, and by default would stop at 64 GB.
    os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "true")
    os.environ.setdefault("TF_CPU_BFC_MEM_LIMIT_IN_MB", str(2**24))
    # Gloo would give up on a late or frozen worker after 30 seconds. A dead one's sockets close,
    # and that is noticed at once whatever this says.
    os.environ.setdefault("HOROVOD_GLOO_TIMEOUT_SECONDS", "1800")
    stall_seconds = _seconds(_STALL) or _seconds("HOROVOD_GLOO_TIMEOUT_SECONDS") or 1800
    os.environ[_STALL] = str(int(max(_LAST_RESORT_SECONDS, 2 * stall_seconds)))
    import horovod.tensorflow as hvd

    if not tf.config.list_physical_devices("GPU"):
        # At its default of 1 ms, Horovod's polling takes a sixth of a training core.
        os.environ.setdefault("HOROVOD_CYCLE_TIME", "10")
    hvd.init()
    launcher, _, size = place()
    if hvd.size() != size:
        raise UplError(
            f"{launcher} started {size} processes, but Horovod joined {hvd.size()} of them, so "
            f"they would train apart. Start the job once, with `horovodrun -np {size} -H "
            "HOST:SLOTS,...`, or on one machine with --workers. If each process has a run of its "
            "own, set HOROVOD_SIZE=1."
        )
    return Joined(hvd, stall_seconds)
