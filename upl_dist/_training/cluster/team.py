"""The workers of a job and how they agree: through Horovod, or alone without it."""

import contextlib
import json
import os
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from upl_dist._console import is_worker
from upl_dist._errors import JobFailed, error_for, explain
from upl_dist._method import Array
from upl_dist._toolchain import usable_cores
from upl_dist._training.cluster.launch import require_horovod


class Team:
    def __init__(self, threads: int | None = None) -> None:
        self.rank, self.size, local_size, local_rank = 0, 1, 1, 0
        self._hvd: Any = None
        if is_worker():
            require_horovod()
            # Fresh pages for each table-sized tensor would be most of an exchange's cost. This
            # allocator keeps what it has had, and by default would stop at 64 GB.
            os.environ.setdefault("TF_CPU_ALLOCATOR_USE_BFC", "true")
            os.environ.setdefault("TF_CPU_BFC_MEM_LIMIT_IN_MB", str(2**24))
            import horovod.tensorflow as hvd

            if not tf.config.list_physical_devices("GPU"):
                # At its default of 1 ms, Horovod's polling takes a sixth of a training core.
                os.environ.setdefault("HOROVOD_CYCLE_TIME", "20")
            hvd.init()
            self._hvd = hvd
            self.rank, self.size = hvd.rank(), hvd.size()
            local_size, local_rank = hvd.local_size(), hvd.local_rank()
        gpus = tf.config.list_physical_devices("GPU")
        self.has_gpu = bool(gpus)
        self.threads = threads or min(8, max(1, usable_cores() // local_size))
        # A process that has already used TensorFlow keeps the devices and pools that it has.
        with contextlib.suppress(RuntimeError):
            if gpus:
                mine = gpus[local_rank % len(gpus)]
                tf.config.set_visible_devices(mine, "GPU")
                tf.config.experimental.set_memory_growth(mine, True)
            tf.config.threading.set_intra_op_parallelism_threads(self.threads)
            tf.config.threading.set_inter_op_parallelism_threads(1)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def sum(self, tensor: tf.Tensor) -> tf.Tensor:
        if self.size == 1:
            return tensor
        with _peers_alive():
            return self._hvd.allreduce(tensor, op=self._hvd.Sum)

    def concatenate(self, tensor: tf.Tensor) -> tf.Tensor:
        if self.size == 1:
            return tensor
        with _peers_alive():
            return self._hvd.allgather(tensor)

    def total(self, numbers: Any) -> Array:
        """The sum over workers of a few numbers, on the host."""
        with tf.device("CPU"):
            return np.asarray(self.sum(tf.constant(numbers, tf.float64)))

    def collect(self, value: Any) -> list[Any]:
        """Every worker's small JSON value, in order of rank."""
        line = np.frombuffer(json.dumps(value).encode() + b"\n", np.uint8)
        with tf.device("CPU"):
            lines = np.asarray(self.concatenate(tf.constant(line))).tobytes()
        return [json.loads(line) for line in lines.splitlines()]

    @contextlib.contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        """Run a block on every worker. If it fails on one, all raise that error.

        The block must not communicate. Instead it may put JSON values in the dict; afterwards
        each key holds the values of the workers that set it, in order of rank.
        """
        said: dict[str, Any] = {}
        failure = None
        try:
            yield said
        except Exception as error:
            if self.size == 1:
                raise
            known = explain(error)
            if known is None:
                traceback.print_exc()
                known = JobFailed(f"Worker {self.rank} failed: {error!r}")
            failure = [known.exit_code, str(known)]
        answers = self.collect([failure, {} if failure else said])
        said.clear()
        for failure, values in answers:
            if failure:
                raise error_for(*failure)
            for key, value in values.items():
                said.setdefault(key, []).append(value)


@contextlib.contextmanager
def _peers_alive() -> Iterator[None]:
    try:
        yield
    except (tf.errors.UnknownError, tf.errors.FailedPreconditionError) as error:
        raise JobFailed(
            "Lost contact with another worker. Run the same command again to resume."
        ) from error
