"""Joins the processes that a launcher started into one Horovod job."""

import os
from typing import Any

import tensorflow as tf

from upl_dist._errors import UplError
from upl_dist._launcher import place
from upl_dist._training.cluster.launch import require_horovod


def join() -> Any:
    """The Horovod module, once every worker has called this."""
    require_horovod()
    # Fresh pages for each table-sized tensor would be most of an exchange's cost. This allocator
    # keeps what it has had, and by default would stop at 64 GB.
    os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "true")
    os.environ.setdefault("TF_CPU_BFC_MEM_LIMIT_IN_MB", str(2**24))
    # Gloo would give up on a late or frozen worker after 30 seconds. A dead one's sockets close,
    # and that is noticed at once whatever this says.
    os.environ.setdefault("HOROVOD_GLOO_TIMEOUT_SECONDS", "1800")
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
    return hvd
