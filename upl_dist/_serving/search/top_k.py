"""The exact top k of many users: fast float32 scores narrow the field, and float64 decides.

A matrix product's last bits depend on its shape and on the processor. Deciding on rounded
float64 scores, then on the item's index, gives every caller the same lists.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from upl_dist._base.console import track_progress
from upl_dist._method import Array
from upl_dist._method.rankers import score_all, score_pairs
from upl_dist._store.stacked import Vectors, slice_uncopied

_USERS = 128
_ITEMS = 65_536
_GROUP = 32
_RESCORED = 8192
_COPIED = 2**27
# Below this part of the catalogue, copying the allowed rows costs less than scoring them all.
_GATHERED = 0.2


class Cells(NamedTuple):
    """(user row, item) pairs, in order of row."""

    row: Array
    item: Array

    def select_rows(self, start: int, stop: int) -> "Cells":
        within = slice(*np.searchsorted(self.row, np.array([start, stop], self.row.dtype)))
        return Cells(self.row[within] - start, self.item[within])

    def take_rows(self, rows: Array) -> "Cells":
        """Those of some ascending rows, which are numbered anew."""
        kept = self.where(np.isin(self.row, rows))
        return Cells(np.searchsorted(rows, kept.row), kept.item)

    def where(self, kept: Array) -> "Cells":
        return Cells(self.row[kept], self.item[kept])

    def keys(self) -> Array:
        return self.row.astype(np.int64) << 32 | self.item

    def among(self, others: "Cells") -> Array:
        """Which of these cells are among the others. `np.isin` is ten times slower."""
        theirs, keys = np.append(np.sort(others.keys()), 2**62), self.keys()
        return np.asarray(theirs[np.searchsorted(theirs, keys)] == keys)


NO_CELLS = Cells(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Lists(NamedTuple):
    """One entry for each recommendation, by row and then by rank from 1."""

    row: Array
    item: Array
    rank: Array
    score: Array

    def head(self, k: int) -> "Lists":
        return self.where(self.rank <= k)

    def where(self, kept: Array | slice) -> "Lists":
        return Lists(*(column[kept] for column in self))


def merge_reserved(lists: Lists, reserved: Lists, k: int) -> Lists:
    """Every entry of `reserved`, and the best of the others up to k in all, by score."""
    rest = ~Cells(lists.row, lists.item).among(Cells(reserved.row, reserved.item))
    lists = lists.where(rest)
    room = k - np.bincount(reserved.row, minlength=lists.row.max(initial=0) + 1)
    fits = np.arange(len(lists.row)) - np.searchsorted(lists.row, lists.row) < room[lists.row]
    both = Lists(*(np.r_[column[fits], more] for column, more in zip(lists, reserved, strict=True)))
    return take_best(k, Cells(both.row, both.item), both.score)


def merge_best(k: int, *parts: Lists, last: Cells = NO_CELLS) -> Lists:
    """Each user's best k of several lists. A cell that is in two has the same score in both."""
    row, item, _, score = map(np.concatenate, zip(*parts, strict=True))
    once = np.unique(Cells(row, item).keys(), return_index=True)[1]
    return take_best(k, Cells(row[once], item[once]), score[once], last)


def merge_by_row(*parts: Lists) -> Lists:
    """Lists of different users, together by row."""
    both = Lists(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(both.row, kind="stable")
    return Lists(*(column[order] for column in both))


def score_exactly(users: Array, items: Array, layers: Array | None) -> Array:
    return score_pairs(users.astype(float), items.astype(float), layers).astype(np.float32)


def normalise(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30))


def search_in_blocks(
    search: Callable[[slice], Lists], users: int, block_users: int, threads: int
) -> Lists:
    """`search` is given some of the users' rows, and numbers those from 0."""

    def search_block(start: int) -> Lists:
        found = search(slice(start, start + block_users))
        return found._replace(row=found.row + start)

    starts = range(0, max(1, users), block_users)
    if len(starts) == 1 or threads == 1:
        blocks = list(map(search_block, starts))
    else:
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            found = pool.map(search_block, starts)
            blocks = list(track_progress(found, "ranking", len(starts), " blocks"))
    return Lists(*map(np.concatenate, zip(*blocks, strict=True)))


class Search:
    def __init__(self, items: Vectors, layers: Array | None = None, cosine: bool = False) -> None:
        """`items` may be a mapping larger than memory. Only a small table is ever copied whole."""
        if cosine and items.size <= _COPIED:
            items, cosine = normalise(np.asarray(items)), False
        self._items, self._layers, self._cosine = items, layers, cosine
        self.n_items = len(items)

    @cached_property
    def _longest(self) -> float:
        squares = (np.einsum("nd,nd->n", block, block).max() for _, block, _ in self._blocks(None))
        return float(np.sqrt(max(squares, default=0)))

    def _blocks(self, allowed: Array | None) -> Iterator[tuple[range | Array, Array, Array | None]]:
        """Items in ascending order, their vectors, and the places of any that are not allowed."""
        if allowed is not None and np.count_nonzero(allowed) < _GATHERED * len(allowed):
            few = np.flatnonzero(allowed)
            for start in range(0, len(few), _ITEMS):
                yield (items := few[start : start + _ITEMS]), self.read_vectors(items), None
            return
        for rows in slice_uncopied(self._items, _ITEMS):
            barred = None if allowed is None else np.flatnonzero(~allowed[rows])
            yield range(rows.start, rows.stop), self.read_vectors(rows), barred

    def read_vectors(self, rows: slice | Array) -> Array:
        return normalise(self._items[rows]) if self._cosine else self._items[rows]

    def top(
        self,
        users: Array,
        k: int,
        seen: Cells = NO_CELLS,
        last: Cells = NO_CELLS,
        threads: int = 1,
        allowed: Array | None = None,
    ) -> Lists:
        """Each user's best k items that are not `seen`. Cells in `last` lose their ties.

        `allowed` says of each item whether it may be recommended.
        """

        def search(rows: slice) -> Lists:
            bounds = rows.start, rows.stop
            cells = seen.select_rows(*bounds), last.select_rows(*bounds)
            return self._top(users[rows], k, *cells, allowed)

        return search_in_blocks(search, len(users), _USERS, threads)

    def score_items(self, users: Array, items: Array) -> Array:
        """Every user's scores of a few items, in float64."""
        return score_all(users.astype(float), self.read_vectors(items).astype(float), self._layers)

    def search_among(self, users: Array, k: int, cells: Cells) -> Lists:
        """Each user's best k of the `cells`."""
        spans = (slice(at, at + _RESCORED) for at in range(0, max(1, len(cells.row)), _RESCORED))
        scores = [
            score_exactly(users[cells.row[span]], self.read_vectors(cells.item[span]), self._layers)
            for span in spans
        ]
        return take_best(k, cells, np.concatenate(scores))

    def _top(self, users: Array, k: int, seen: Cells, last: Cells, allowed: Array | None) -> Lists:
        error = np.linalg.norm(users, axis=1) * self._longest * users.shape[1] * 2**-22
        margin = error if self._layers is None else 100 * error + 1e-4
        bar = np.full(len(users), np.finfo(np.float32).min)
        best = Lists(NO_CELLS.row, NO_CELLS.item, np.zeros(0, np.int32), np.zeros(0, np.float32))
        for named, items, barred in self._blocks(allowed):
            scores = score_all(users, items, self._layers)
            here, places = _find_places(seen.item, named)
            scores[seen.row[here], places] = -np.inf
            if barred is not None and len(barred):
                penalty = np.zeros(len(items), np.float32)
                penalty[barred] = -np.inf
                scores += penalty
            rows, found = _find_contenders(scores, k, bar, margin)
            exact = [
                score_exactly(
                    users[rows[at : at + _RESCORED]],
                    items[found[at : at + _RESCORED]],
                    self._layers,
                )
                for at in range(0, len(rows), _RESCORED)
            ]
            found = found + named.start if isinstance(named, range) else named[found]
            cells = Cells(np.concatenate([best.row, rows]), np.concatenate([best.item, found]))
            best = take_best(k, cells, np.concatenate([best.score, *exact]), last)
        return best


def _find_places(items: Array, named: range | Array) -> tuple[Array, Array]:
    """Which of the items are among the named ones, and where."""
    if isinstance(named, range):
        here = (named.start <= items) & (items < named.stop)
        return here, items[here] - named.start
    places = np.searchsorted(named, items)
    here = named.take(places, mode="clip") == items
    return here, places[here]


def _find_contenders(scores: Array, k: int, bar: Array, margin: Array) -> tuple[Array, Array]:
    """The cells that may be in the top k. Raises `bar` to a score that k items are known to reach.

    The kth largest of the groups' maxima is such a score, and far cheaper than the kth largest.
    """
    users, items = scores.shape
    groups = items // _GROUP
    if groups < 2 * k:
        if items >= k:
            np.maximum(bar, np.partition(scores, -k, axis=1)[:, -k] - margin, out=bar)
        rows, found = np.nonzero(scores >= bar[:, None])
        return rows, found
    grouped = scores[:, : groups * _GROUP].reshape(users, _GROUP, groups)
    maxima = grouped.max(axis=1)
    np.maximum(bar, np.partition(maxima, -k, axis=1)[:, -k] - margin, out=bar)
    rows, group = np.nonzero(maxima >= bar[:, None])
    entry, member = np.nonzero(grouped[rows, :, group] >= bar[rows, None])
    leftover_rows, leftover = np.nonzero(scores[:, groups * _GROUP :] >= bar[:, None])
    columns = [member * groups + group[entry], leftover + groups * _GROUP]
    return np.concatenate([rows[entry], leftover_rows]), np.concatenate(columns)


def _order_by_row_and_score(cells: Cells, scores: Array, last: Cells) -> Array:
    """One sort of whole numbers is several times as fast as one by four keys, which ties need."""
    bits = (np.float32(0) - scores).view(np.int32)
    # A negative float's bits fall as it rises.
    ascending = np.where(bits < 0, bits ^ np.int32(2**31 - 1), bits)
    keys = (cells.row.astype(np.int64) << 32) + ascending
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    places = np.union1d(same, same + 1)
    tied = order[places]
    is_last = Cells(cells.row[tied], cells.item[tied]).among(last)
    order[places] = tied[np.lexsort((cells.item[tied], is_last, keys[tied]))]
    return order


def take_best(k: int, cells: Cells, scores: Array, last: Cells = NO_CELLS) -> Lists:
    order = _order_by_row_and_score(cells, scores, last)
    rows = cells.row[order]
    rank = (np.arange(1, len(rows) + 1) - np.searchsorted(rows, rows)).astype(np.int32)
    order = order[rank <= k]
    return Lists(cells.row[order], cells.item[order], rank[rank <= k], scores[order])
