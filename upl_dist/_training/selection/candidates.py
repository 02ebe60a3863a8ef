"""Finds the best few hundred items of each user of a sample. Every worker must call it.

Each worker searches the items that it holds for the whole sample, so the catalogue need not travel.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.bias_fit import Candidates, list_hits
from upl_dist._serving.search.top_k import NO_CELLS, Cells, Lists, Search, merge_best
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.state.tables import Tables

_CANDIDATES = 200
_ITEMS_AT_ONCE, _USERS_AT_ONCE = 2**16, 500


class UserSample(NamedTuple):
    """Of all workers' users."""

    vectors: Array
    seen: Cells
    held_out: Cells = NO_CELLS
    weights: Array = np.zeros(0)
    """Of each held-out click."""


def find_candidates(
    sample: UserSample, biases: Array, tables: Tables, group: ProcessGroup
) -> Candidates:
    """By u·v and the `biases`, which have a value for each item. Every worker gets them all."""
    users = len(sample.vectors)
    own = _search_own_items(sample, biases, tables, group)
    items, products = np.full((users, _CANDIDATES), -1), np.zeros((users, _CANDIDATES), np.float32)
    for start in range(0, users, _USERS_AT_ONCE):
        span = slice(*np.searchsorted(own.row, [start, start + _USERS_AT_ONCE]))
        best = own.where(span)
        if group.size > 1:
            best = merge_best(_CANDIDATES, Lists(*map(group.concatenate, best)))
        items[best.row, best.rank - 1] = best.item
        products[best.row, best.rank - 1] = best.score - biases[best.item]
    hits = list_hits(biases)
    items[np.isin(items, hits)] = -1
    items = np.hstack([items, _list_unseen(sample, hits)])
    products = np.hstack([products, sample.vectors @ tables.layout.fetch(hits).T])
    clicks = np.zeros_like(products)
    click, place = np.nonzero(items[sample.held_out.row] == sample.held_out.item[:, None])
    clicks[sample.held_out.row[click], place] = sample.weights[click]
    has_any = (items >= 0).any(axis=1)
    return Candidates(items[has_any], products[has_any], clicks[has_any])


def _list_unseen(sample: UserSample, items: Array) -> Array:
    """The items for each user, with -1 for those that the user has seen."""
    users = len(sample.vectors)
    cells = Cells(np.repeat(np.arange(users), len(items)), np.tile(items, users))
    return np.where(cells.among(sample.seen), -1, cells.item).reshape(users, len(items))


def _search_own_items(
    sample: UserSample, biases: Array, tables: Tables, group: ProcessGroup
) -> Lists:
    users = np.pad(sample.vectors, ((0, 0), (0, 1)), constant_values=1)
    size, best = _ITEMS_AT_ONCE * group.size, list[Lists]()
    for start in range(0, len(biases), size):
        items = np.arange(start, min(start + size, len(biases)))
        items = items[tables.layout.find_holders(items) == group.rank]
        vectors = np.column_stack([tables.layout.fetch(items), biases[items]]).astype(np.float32)
        with group.together():
            seen = sample.seen.where(np.isin(sample.seen.item, items))
            seen = seen._replace(item=np.searchsorted(items, seen.item))
            found = Search(vectors).top(users, _CANDIDATES, seen, threads=group.threads)
            found = found._replace(item=items[found.item])
            best = [merge_best(_CANDIDATES, *best, found)] if best else [found]
    return best[0]
