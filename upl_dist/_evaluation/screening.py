"""Spares the search of the whole catalogue for users whose lists cannot hold a hit.

If k items of a part of the catalogue are ahead of all of a user's relevant ones, so are k of the
whole. Every metric of that user's list is then 0, whatever else is in it.
"""

import numpy as np

from upl_dist._method import Array
from upl_dist._serving.search.top_k import Cells, Search
from upl_dist._toolchain import count_usable_cores

_PARTS = (1 / 128, 1 / 16)
_FEWEST_ITEMS = 4096  # A search of fewer is hardly quicker.


def find_rows_in_reach(search: Search, users: Array, k: int, seen: Cells, relevant: Cells) -> Array:
    """Ascending rows of `users`, among which is everyone with a relevant item in the top k."""
    rows = np.arange(len(users))
    sizes = [int(part * search.n_items) for part in _PARTS]
    sizes = [size for size in sizes if size >= _FEWEST_ITEMS]
    if not (sizes and len(rows)):
        return rows
    best = search.search_among(users, 1, relevant.where(relevant.item < search.n_items))
    rows, best_scores = best.row, best.score
    likeliest = search.top(users.mean(axis=0, keepdims=True), sizes[-1]).item
    for size in sizes:
        is_in_part = np.zeros(search.n_items, bool)
        is_in_part[likeliest[:size]] = True
        lists = search.top(
            users[rows], k, seen.take_rows(rows), threads=count_usable_cores(), allowed=is_in_part
        )
        is_ahead = lists.score > best_scores[lists.row]
        in_reach = np.bincount(lists.row[is_ahead], minlength=len(rows)) < k
        rows, best_scores = rows[in_reach], best_scores[in_reach]
    return rows
