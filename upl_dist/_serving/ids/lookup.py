"""Finds users and items of a stored model by their original ids."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._serving.search.top_k import NO_CELLS, Cells
from upl_dist._store.arrays import as_one_chunk, from_numpy, from_strings, to_numpy
from upl_dist._store.model import StoredModel

_FEW = 16


def find_positions(stored: pa.ChunkedArray, ids: Sequence[str]) -> Array:
    """Where each id is in a sorted column, or -1."""
    column = as_one_chunk(stored)
    if len(ids) <= _FEW or not len(column):
        return np.array([_find_position(column, text) for text in ids], np.int64)
    import pyarrow.compute as pc  # Not before, as it would slow a command for one user.

    wanted = from_strings(ids).cast(column.type)
    if len(ids) * 8 > len(column):
        return to_numpy(pc.index_in(wanted, column).fill_null(-1)).astype(np.int64)
    # A binary search for all at once.
    found, left = np.zeros(len(ids), np.int64), len(column)
    while half := left // 2:
        found += half * to_numpy(pc.less_equal(column.take(from_numpy(found + half)), wanted))
        left -= half
    return np.where(to_numpy(pc.equal(column.take(from_numpy(found)), wanted)), found, -1)


def _find_position(column: pa.Array, text: str) -> int:
    at = bisect_left(column, text, key=lambda scalar: scalar.as_py())
    return at if at < len(column) and column[at].as_py() == text else -1


def find_items(model: StoredModel, ids: Sequence[str]) -> Array:
    """Each id's index among the model's items, or -1."""
    found = np.full(len(ids), -1)
    for run in model.sorted_runs:
        within = find_positions(model.items["id"][run.start : run.stop], ids)
        found = np.where(within < 0, found, within + run.start)
    return found


def suggest_spelling(unknown: str, are_known: Callable[[list[str]], Array]) -> str:
    """A hint, if the model has that id in another case."""
    others = [unknown.lower(), unknown.upper()]
    known = np.flatnonzero(are_known(others))
    return f" (did you mean {others[known[0]]!r}?)" if len(known) else ""


def expand_spans(starts: Array, stops: Array) -> tuple[Array, Array]:
    """For every place within some spans: the number of its span, and the place."""
    lengths = stops - starts
    span = np.repeat(np.arange(len(starts)), lengths)
    return span, np.arange(len(span)) + (starts - (np.cumsum(lengths) - lengths))[span]


def read_cells(lists: pa.ChunkedArray, rows: Array) -> Cells:
    """The items in some rows of a list column, with those rows renumbered from 0."""
    column = as_one_chunk(lists)
    offsets = to_numpy(column.offsets)
    row, places = expand_spans(offsets[rows], offsets[rows + 1])
    return Cells(row, to_numpy(column.values)[places].astype(np.int64))


def unite(*parts: Cells) -> Cells:
    keys = np.sort(np.concatenate([cells.keys() for cells in (NO_CELLS, *parts)]))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return Cells(keys >> 32, keys & 0xFFFFFFFF)


@dataclass(frozen=True)
class Users:
    ids: Sequence[str]
    vectors: Array
    """The mean user's for one who is not known."""
    known: Array
    clicks: Cells
    held_out: Cells
    rows: Interactions | None = None
    """All their interactions, if a history has made them differ from the model's."""

    @property
    def seen(self) -> Cells:
        return unite(self.clicks, self.held_out)


class History(NamedTuple):
    users: list[str]
    """In their order, and also those who have no click."""
    rows: pa.Table
    """The clicks and returns: user and item, and any of an interaction's other columns."""


def read_bucket_users(model: StoredModel, bucket: int) -> Users:
    table = model.users(bucket)
    rows = np.arange(len(table))
    clicks, held_out = (read_cells(table[name], rows) for name in ("clicks", "held_out"))
    vectors = model.read_user_vectors(table)
    return Users(table["id"].to_pylist(), vectors, rows >= 0, clicks, held_out)


def locate_users(model: StoredModel, ids: Sequence[str]) -> Iterator[tuple[int, Array, Array]]:
    """For each bucket: which of the ids it has, and its rows of those."""
    by_bucket = defaultdict(list)
    for n, text in enumerate(ids):
        by_bucket[model.buckets.of(text)].append(n)
    for bucket, asked in by_bucket.items():
        found = find_positions(model.users(bucket, keep=True)["id"], [ids[n] for n in asked])
        yield bucket, np.array(asked)[found >= 0], found[found >= 0]


def find_users(model: StoredModel, ids: Sequence[str]) -> Users:
    vectors = np.tile(model.unknown_user_vector, (len(ids), 1))
    known = np.zeros(len(ids), bool)
    lists: dict[str, list[Cells]] = {"clicks": [], "held_out": []}
    for bucket, ours, rows in locate_users(model, ids):
        table = model.users(bucket, keep=True)
        vectors[ours], known[ours] = model.read_user_vectors(table, rows), True
        for name, parts in lists.items():
            cells = read_cells(table[name], rows)
            parts.append(Cells(ours[cells.row], cells.item))
    clicks, held_out = (unite(*parts) for parts in lists.values())
    return Users(ids, vectors, known, clicks, held_out)
