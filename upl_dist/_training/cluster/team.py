"""The workers of a job and how they agree: through Horovod, or alone without it."""

import contextlib
import json
import os
import traceback
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import tensorflow as tf

from upl_dist._errors import JobFailed, UplError, error_for, explain
from upl_dist._launcher import is_worker, place
from upl_dist._method import Array
from upl_dist._toolchain import usable_cores
from upl_dist._training.cluster.launch import require_horovod


class PeerLost(JobFailed):
    """Another worker has died or left."""


class Team:
    def __init__(self, threads: int | None = None) -> None:
        self.rank, self.size, local_size, local_rank = 0, 1, 1, 0
        self._hvd: Any = None
        self._alltoalls = cache(self._trace_alltoalls)
        if is_worker():
            hvd = self._hvd = _join()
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
        with _beside(tensor):
            # Horovod enters this device itself, and its default of "" means the first CPU.
            return self._hvd.allreduce(tensor, op=self._hvd.Sum, device_dense=tensor.device)

    def concatenate(self, tensor: tf.Tensor) -> tf.Tensor:
        if self.size == 1:
            return tensor
        with _beside(tensor):
            return self._hvd.allgather(tensor)

    def trade(self, parts: Sequence[tuple[tf.Tensor, Any]]) -> tuple[list[tf.Tensor], Array]:
        """Send each worker its rows of each tensor, given how many go to each rank in turn.

        Returns what the workers sent to this one, and how many rows of the first each sent.
        """
        tensors = [tensor for tensor, _ in parts]
        if self.size == 1:
            return tensors, np.asarray(parts[0][1])
        with _beside(tensors[0]):
            counts = [tf.constant(np.asarray(own, np.int32)) for _, own in parts]
            kinds = tuple(tf.TensorSpec([None, *t.shape[1:]], t.dtype) for t in tensors)
            found = self._alltoalls(kinds, tensors[0].device)(tensors, counts)
        return [tensor for tensor, _ in found], np.asarray(found[0][1])

    def _trace_alltoalls(self, kinds: tuple[tf.TensorSpec, ...], device: str) -> Any:
        """In one graph they share a cycle of Horovod's, and so cost the wait of one."""

        def trade(tensors: list[tf.Tensor], counts: list[tf.Tensor]) -> list[Any]:
            with tf.device(device):
                return [
                    self._hvd.alltoall(tensor, own, name=f"trade_{number}")
                    for number, (tensor, own) in enumerate(zip(tensors, counts, strict=True))
                ]

        counts = [tf.TensorSpec([self.size], tf.int32)] * len(kinds)
        return tf.function(trade, autograph=False).get_concrete_function(list(kinds), counts)

    def total(self, numbers: Any) -> Array:
        """The sum over workers of a few numbers, on the host."""
        with tf.device("CPU:0"):
            return np.asarray(self.sum(tf.constant(numbers, tf.float64)))

    def collect(self, value: Any) -> list[Any]:
        """Every worker's small JSON value, in order of rank."""
        line = np.frombuffer(json.dumps(value).encode() + b"\n", np.uint8)
        with tf.device("CPU:0"):
            lines = np.asarray(self.concatenate(tf.constant(line))).tobytes()
        return [json.loads(line) for line in lines.splitlines()]

    @contextlib.contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        """Run a block on every worker. If it fails on any, all raise one error that says where.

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
                known = JobFailed(repr(error))
            failure = [known.exit_code, str(known)]
        failures, answers = zip(*self.collect([failure, {} if failure else said]), strict=True)
        if any(failures):
            raise _agreed_error(failures)
        said.clear()
        for values in answers:
            for key, value in values.items():
                said.setdefault(key, []).append(value)


def _join() -> Any:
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


def _agreed_error(failures: tuple[Any, ...]) -> UplError:
    ranks = defaultdict(list)
    for rank, failure in enumerate(failures):
        if failure:
            ranks[tuple(failure)].append(str(rank))
    lines = [
        f"worker{'s' * (len(own) > 1)} {', '.join(own)}: {text}" for (_, text), own in ranks.items()
    ]
    error = error_for(next(iter(ranks))[0], "\n".join(lines))
    error._agreed = True
    return error


@contextlib.contextmanager
def _beside(tensor: tf.Tensor) -> Iterator[None]:
    """Runs a collective on the tensor's own device, which decides between NCCL and Gloo."""
    try:
        with tf.device(tensor.device):
            yield
    except (tf.errors.UnknownError, tf.errors.FailedPreconditionError) as error:
        raise PeerLost(
            "Lost contact with another worker. Run the same command again to resume."
        ) from error
