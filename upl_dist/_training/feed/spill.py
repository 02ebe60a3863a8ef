"""Arrays kept on a worker's own disk, in a file that goes with its process."""

import os
import tempfile
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from upl_dist._base.errors import JobFailed
from upl_dist._method import Array


class Spilled(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: Any


class Spill:
    """Threads may use it at once. It is read and not mapped, so its pages are not the process's."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._size, self._lock = 0, threading.Lock()

    def put(self, values: Array) -> Spilled:
        data = _as_bytes(np.ascontiguousarray(values))
        with self._lock:
            offset, self._size = self._size, self._size + len(data)
        written = 0
        try:
            while written < len(data):
                written += os.pwrite(self._file.fileno(), data[written:].data, offset + written)
        except OSError as error:
            raise JobFailed(
                f"Cannot keep this worker's pairs in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a local disk with more room, and run the same command again."
            ) from None
        return Spilled(offset, values.shape, values.dtype)

    def get(self, spilled: Spilled, runs: Iterable[tuple[int, int]] | None = None) -> Array:
        """The whole array, or some runs of its rows."""
        runs = [(0, spilled.shape[0])] if runs is None else list(runs)
        found = np.empty((sum(b - a for a, b in runs), *spilled.shape[1:]), spilled.dtype)
        data, at, row = _as_bytes(found).data, 0, found[:1].nbytes
        for start, stop in runs:
            end, offset = at + (stop - start) * row, spilled.offset + start * row - at
            while at < end:
                at += os.preadv(self._file.fileno(), [data[at:end]], offset + at)
        return found

    def close(self) -> None:
        self._file.close()


def _as_bytes(values: Array) -> Array:
    return values.reshape(-1).view(np.uint8)
