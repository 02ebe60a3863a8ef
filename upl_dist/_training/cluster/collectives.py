"""Horovod's collectives. Every worker must make the same calls, from one thread at a time."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from upl_dist._errors import JobFailed
from upl_dist._method import Array


class PeerLost(JobFailed):
    """Another worker has died or left."""


class Collectives:
    def __init__(self, hvd: Any = None) -> None:
        """Without `hvd`, the joined Horovod module, this process is the only worker."""
        self._hvd = hvd
        self.rank: int = hvd.rank() if hvd else 0
        self.size: int = hvd.size() if hvd else 1
        self._alltoall_graphs: dict[object, Any] = {}

    def allreduce(self, tensor: tf.Tensor) -> tf.Tensor:
        """The sum of the workers' tensors."""
        if self.size == 1:
            return tensor
        with _beside(tensor):
            # Horovod enters this device itself, and its default of "" means the first CPU.
            return self._hvd.allreduce(tensor, op=self._hvd.Sum, device_dense=tensor.device)

    def allgather(self, tensor: tf.Tensor) -> tf.Tensor:
        """The workers' rows, in order of rank."""
        if self.size == 1:
            return tensor
        with _beside(tensor):
            return self._hvd.allgather(tensor)

    def alltoall(self, parts: Sequence[tuple[tf.Tensor, Any]]) -> tuple[list[tf.Tensor], Array]:
        """Send each worker its rows of each tensor, given how many go to each rank in turn.

        Returns what the workers sent to this one, and how many rows of the first each sent.
        """
        tensors = [tensor for tensor, _ in parts]
        if self.size == 1:
            return tensors, np.asarray(parts[0][1])
        with _beside(tensors[0]):
            found = self._alltoalls(tensors, [counts for _, counts in parts])
        return [tensor for tensor, _ in found], np.asarray(found[0][1])

    def _alltoalls(self, tensors: list[tf.Tensor], counts: Sequence[Array]) -> list[Any]:
        """In one graph they take one cycle of Horovod's, and so cost the wait of one."""
        device = tensors[0].device
        kinds = [tf.TensorSpec([None, *tensor.shape[1:]], tensor.dtype) for tensor in tensors]

        def send(tensors: list[tf.Tensor], counts: list[tf.Tensor]) -> list[Any]:
            with tf.device(device):
                return [
                    self._hvd.alltoall(tensor, own, name=f"alltoall_{number}")
                    for number, (tensor, own) in enumerate(zip(tensors, counts, strict=True))
                ]

        if (key := (device, *kinds)) not in self._alltoall_graphs:
            splits = [tf.TensorSpec([self.size], tf.int32)] * len(kinds)
            graph = tf.function(send, autograph=False).get_concrete_function(kinds, splits)
            self._alltoall_graphs[key] = graph
        splits = [tf.constant(np.asarray(own, np.int32)) for own in counts]
        return list(self._alltoall_graphs[key](tensors, splits))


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
