"""Horovod's collectives. Every worker must make the same calls, from one thread at a time.

Each runs on its tensor's own device, which decides between NCCL and Gloo.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from upl_dist._base.errors import JobFailed, UplError, explain
from upl_dist._base.watchdog import excuse_wait
from upl_dist._method import Array

# Horovod counts the bytes or the numbers of a call in 32 bits, and past that fails or drops some.
_MOST_BYTES = 2**30
# How Horovod, Gloo and NCCL say that a peer or the way to it has gone. Horovod gives every failure
# the same class.
_LOST = re.compile(
    r"has been shut down|not been initialized|Connection (closed|reset|refused)|Socket .*closed|"
    r"Read error|writev|Broken pipe|timed out|timeout|unreachable|No route|remote process exited|"
    r"unhandled system error",
    re.IGNORECASE,
)
_RESUME = "Run the same command again to resume."
# A call that NCCL or CUDA finds invalid would be so again, and their other failures may pass.
_FROM_A_DEVICE = re.compile(r"\b(nccl|cuda)\w*[ _](failed|error)(?![:_] ?invalid)", re.IGNORECASE)


class PeerLost(JobFailed):
    """Another worker has died or left."""


class Collectives:
    def __init__(self, hvd: Any = None) -> None:
        """Without `hvd`, the joined Horovod module, this process is the only worker."""
        self._hvd = hvd
        self.rank: int = hvd.rank() if hvd else 0
        self.size: int = hvd.size() if hvd else 1
        self._alltoall_graphs: dict[object, Any] = {}
        self._count_cycles = _find_cycle_counter(hvd) if hvd else None

    def allreduce(self, tensor: tf.Tensor) -> tf.Tensor:
        """The sum of the workers' tensors."""
        if not self._hvd:
            return tensor
        step = _count_rows_within(_MOST_BYTES, tensor)
        with tf.device(tensor.device), self._await_peers():
            # Horovod enters this device itself, and its default of "" means the first CPU.
            add = partial(self._hvd.allreduce, op=self._hvd.Sum, device_dense=tensor.device)
            if len(tensor) <= step:
                return add(tensor)
            return tf.concat([add(tensor[at : at + step]) for at in range(0, len(tensor), step)], 0)

    def allgather(self, tensor: tf.Tensor) -> tf.Tensor:
        """The workers' rows, in order of rank."""
        if not self._hvd:
            return tensor
        step = _count_rows_within(_MOST_BYTES // self.size, tensor)

        def gather(part: tf.Tensor) -> tf.Tensor:
            with self._await_peers():
                return self._hvd.allgather(part)

        with tf.device(tensor.device):
            passes = [gather(tensor[:step] if len(tensor) > step else tensor)]
            if len(passes[0]) < step:  # Every worker sees that none was cut short.
                return passes[0]
            counts = np.asarray(gather(tf.constant([len(tensor)], tf.int64)))
            for at in range(step, counts.max(), step):
                passes.append(gather(tensor[at : at + step]))
            return _order_by_sender(passes, counts, step)

    def alltoall(self, tensor: tf.Tensor, counts: Any) -> tuple[tf.Tensor, Array]:
        """Send each worker its rows, given how many go to each rank in turn.

        Returns what the workers sent to this one, and how many rows each sent.
        """
        sent = np.asarray(counts)
        if not self._hvd:
            return tensor, sent
        step = _count_rows_within(_MOST_BYTES // self.size, tensor)
        one_pass = partial(_cut, tensor, sent, step=step)
        with tf.device(tensor.device):
            # With the first pass, each worker learns what is to come, and the longest run of all.
            notice = tf.constant(np.c_[sent, np.full(self.size, sent.max())], tf.int64)
            first, notices = self._alltoalls([one_pass(0), (notice, np.ones(self.size))])
            received, longest = np.asarray(notices).T
            later = [self._alltoalls([one_pass(at)])[0] for at in range(step, longest.max(), step)]
            return _order_by_sender([first, *later], received, step), received

    def pass_on(self, tensors: Sequence[tf.Tensor], counts: Array) -> list[tf.Tensor]:
        """An alltoall of under 1 GiB. It reads no count back, so a device need not stop for it."""
        if not self._hvd:
            return list(tensors)
        with tf.device(tensors[0].device):
            return self._alltoalls([(tensor, counts) for tensor in tensors])

    def _alltoalls(self, parts: Sequence[tuple[tf.Tensor, Array]]) -> list[tf.Tensor]:
        """In one graph they take one cycle of Horovod's, and so cost the wait of one."""
        tensors, device = [tensor for tensor, _ in parts], parts[0][0].device
        kinds = [tf.TensorSpec([None, *tensor.shape[1:]], tensor.dtype) for tensor in tensors]

        def send(tensors: list[tf.Tensor], counts: list[tf.Tensor]) -> list[Any]:
            with tf.device(device):
                return [
                    self._hvd.alltoall(tensor, split, name=f"alltoall_{number}")[0]
                    for number, (tensor, split) in enumerate(zip(tensors, counts, strict=True))
                ]

        if (key := (device, *kinds)) not in self._alltoall_graphs:
            splits = [tf.TensorSpec([self.size], tf.int32)] * len(kinds)
            graph = tf.function(send, autograph=False).get_concrete_function(kinds, splits)
            self._alltoall_graphs[key] = graph
        splits = [tf.constant(np.asarray(split, np.int32)) for _, split in parts]
        with self._await_peers():
            return list(self._alltoall_graphs[key](tensors, splits))

    @contextlib.contextmanager
    def _await_peers(self) -> Iterator[None]:
        """Around Horovod's call alone. Reading a GPU's result waits for NCCL, with no excuse."""
        try:
            with excuse_wait(self._count_cycles):
                yield
        except (tf.errors.UnknownError, tf.errors.FailedPreconditionError) as error:
            raise _explain(error.message) from error


def _count_rows_within(size: int, tensor: tf.Tensor) -> int:
    return max(1, size // max(1, int(tensor.dtype.size * math.prod(tensor.shape[1:]))))


def _cut(tensor: tf.Tensor, counts: Array, at: int, step: int) -> tuple[tf.Tensor, Array]:
    """Up to `step` rows of each receiver's run, from its row `at`, and how many those are."""
    if not at and counts.max() <= step:
        return tensor, counts
    starts, sizes = np.cumsum(counts) - counts + at, np.clip(counts - at, 0, step)
    runs = zip(starts.tolist(), sizes.tolist(), strict=True)
    return tf.concat([tensor[start : start + size] for start, size in runs], 0), sizes


def _order_by_sender(passes: Sequence[tf.Tensor], counts: Array, step: int) -> tf.Tensor:
    """Each pass has brought up to `step` more of each sender's `counts` rows."""
    if len(passes) == 1:
        return passes[0]
    runs = [tf.split(p, np.clip(counts - n * step, 0, step)) for n, p in enumerate(passes)]
    return tf.concat([run for by_pass in zip(*runs, strict=True) for run in by_pass], 0)


def _find_cycle_counter(hvd: Any) -> Callable[[], int] | None:
    """Only a Horovod with our latest patches has one."""
    return getattr(hvd.mpi_ops._basics.MPI_LIB_CTYPES, "horovod_upl_cycles", None)


def _explain(message: str) -> UplError:
    if _LOST.search(message):
        return PeerLost(f"Lost contact with another worker. {_RESUME}")
    if "bad_alloc" in message:
        return explain(MemoryError()) or JobFailed(message)
    cause = " ".join(re.sub(r"\{\{.*?\}\}|\[\[.*|\[Op:.*", "", message, flags=re.DOTALL).split())
    if _FROM_A_DEVICE.search(message):
        return JobFailed(f"A GPU or its link failed: {cause[:400].rstrip('.')}. {_RESUME}")
    return UplError(
        f"Horovod refused a collective, and would again: {cause[:400].rstrip('.')}. Check that "
        "every host has the same upl_dist, TensorFlow and Horovod."
    )
