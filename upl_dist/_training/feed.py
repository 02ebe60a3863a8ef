"""Shares buckets among workers and threads, and streams their pairs a round at a time."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._training.sources import Piece


def rows_by_bucket(pieces: Sequence[Piece], buckets: int) -> Array:
    rows = np.zeros(buckets, np.int64)
    np.add.at(rows, [piece.bucket for piece in pieces], [piece.rows for piece in pieces])
    return rows


def assign_buckets(rows: Array, workers: int) -> Array:
    """The owner of each bucket: the largest goes to whoever has the least so far."""
    owners = np.zeros(len(rows), np.int64)
    loads = [(0, worker) for worker in range(workers)]
    for bucket in np.argsort(-rows, kind="stable"):
        load, owners[bucket] = loads[0]
        heapq.heapreplace(loads, (load + int(rows[bucket]), int(owners[bucket])))
    return owners


class Feed:
    """What is left of an epoch for one thread of a worker, holding at most two pieces in memory.

    `done` counts the rows used of each bucket. That says where an epoch stands without regard
    to who owns which bucket, so it can go on with another number of workers.
    """

    def __init__(
        self, pieces: Sequence[Piece], offsets: Mapping[int, int], done: Array, read_ahead: bool
    ) -> None:
        self._offsets, self._done = offsets, done
        self._todo: list[tuple[Piece, int]] = []
        skip = done.copy()
        for piece in (piece for piece in pieces if piece.bucket in offsets):
            start = min(int(skip[piece.bucket]), piece.rows)
            skip[piece.bucket] -= start
            if start < piece.rows:
                self._todo.append((piece, start))
        self.rows_left = sum(piece.rows - start for piece, start in self._todo)
        self._loaded = self._ahead() if read_ahead else map(self._load, self._todo)
        self._current: tuple[Piece, int, Pairs] | None = None

    def take(self, rows: int) -> Iterator[Pairs]:
        """The next `rows` rows, with u as a row of this worker's user table."""
        while rows:
            piece, start, pairs = self._current or next(self._loaded)
            end = min(piece.rows, start + rows)
            self._current = (piece, end, pairs) if end < piece.rows else None
            self._done[piece.bucket] += end - start
            self.rows_left -= end - start
            rows -= end - start
            yield pairs.rows(slice(start, end))

    def _load(self, entry: tuple[Piece, int]) -> tuple[Piece, int, Pairs]:
        piece, start = entry
        pairs = piece.load()
        return piece, start, pairs._replace(u=pairs.u + np.int32(self._offsets[piece.bucket]))

    def _ahead(self) -> Iterator[tuple[Piece, int, Pairs]]:
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._load, self._todo[0])
            for entry in self._todo[1:]:
                ready = coming.result()
                coming = reader.submit(self._load, entry)
                yield ready
            yield coming.result()
