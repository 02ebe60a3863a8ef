"""Divides buckets among workers and threads, and streams their pairs a round at a time."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._training.feed.sources import Piece

# A piece, its first row that is still to come, and its place in the epoch.
_Entry = tuple[Piece, int, float]


def count_rows_by_bucket(pieces: Sequence[Piece], buckets: int) -> Array:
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


class Chunk(NamedTuple):
    pairs: Pairs
    """u is a row of this worker's user table, in which the bucket begins at `first_user`."""
    bucket: int
    first_user: int
    start: int
    """How many of the bucket's rows came earlier in the epoch."""
    when: float
    """The share of the epoch's pieces that come before its own."""


class Feed:
    """What is left of an epoch for one thread of a worker, holding at most two pieces in memory.

    `done` counts the rows used of each bucket. That says where an epoch stands without regard
    to who owns which bucket, so it can go on with another number of workers.
    """

    def __init__(
        self, pieces: Sequence[Piece], offsets: Mapping[int, int], done: Array, read_ahead: bool
    ) -> None:
        self._offsets, self._done = offsets, done
        self._todo: list[_Entry] = []
        skip = done.copy()
        for place, piece in enumerate(pieces):
            start = min(int(skip[piece.bucket]), piece.rows)
            skip[piece.bucket] -= start
            if start < piece.rows and piece.bucket in offsets:
                self._todo.append((piece, start, place / len(pieces)))
        self.rows_left = sum(piece.rows - start for piece, start, _ in self._todo)
        self._loaded = self._load_ahead() if read_ahead else map(self._load, self._todo)
        self._current: tuple[_Entry, Pairs] | None = None

    def take(self, rows: int) -> Iterator[Chunk]:
        """The next `rows` rows."""
        while rows:
            (piece, start, when), pairs = self._current or next(self._loaded)
            end, bucket = min(piece.rows, start + rows), piece.bucket
            self._current = ((piece, end, when), pairs) if end < piece.rows else None
            earlier = int(self._done[bucket])
            self._done[bucket] += end - start
            self.rows_left -= end - start
            rows -= end - start
            yield Chunk(pairs.rows(slice(start, end)), bucket, self._offsets[bucket], earlier, when)

    def _load(self, entry: _Entry) -> tuple[_Entry, Pairs]:
        pairs = entry[0].load()
        return entry, pairs._replace(u=pairs.u + np.int32(self._offsets[entry[0].bucket]))

    def _load_ahead(self) -> Iterator[tuple[_Entry, Pairs]]:
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._load, self._todo[0])
            for entry in self._todo[1:]:
                ready = coming.result()
                coming = reader.submit(self._load, entry)
                yield ready
            yield coming.result()
