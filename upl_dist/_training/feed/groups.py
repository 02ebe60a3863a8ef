"""Pairs as groups of a fixed shape, each of which shares its own negatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import MICRO_BATCH_ROWS
from upl_dist._training.feed.batches import PADDING
from upl_dist._training.feed.click_mask import build_click_mask
from upl_dist._training.feed.negatives import Draw, Negatives


class Groups(NamedTuple):
    """A micro-batch is up to four rows of one user, who is scored against the negatives once."""

    u: Array
    """Groups by micro-batches. The next two have something for each of those."""
    clicks: Array
    """How many the user has in all."""
    clicked: Array
    """A bit for each of the group's negatives, the first in the lowest."""
    i: Array
    """Groups by micro-batches by rows, like the next three."""
    j: Array
    weight: Array
    click_weight: Array
    negatives: Array
    """Groups by rows of the item table."""
    negative_weights: Array
    rate: Array
    """For each group."""


Fill = Callable[[Groups, Pairs, Negatives, Array, Array], None]


def group_pairs(pairs: Pairs, draw: Draw, micro_batches: int, fill: Fill) -> Groups:
    """Deal pairs in any order into micro-batches, and those at random into groups of so many."""
    lowest = int(pairs.u.min())
    counts = -(-np.bincount(pairs.u - lowest) // MICRO_BATCH_ROWS)
    shape = math.ceil(counts.sum() / micro_batches), micro_batches
    negatives, rows = draw(shape[0]), (*shape, MICRO_BATCH_ROWS)
    counts = np.concatenate([np.zeros(lowest - negatives.first_user, counts.dtype), counts])
    if len(counts) >= len(negatives.click_starts):
        raise IndexError("A pair's user is not in its bucket.")
    out = Groups(
        u=np.full(shape, PADDING, np.int32),
        clicks=np.zeros(shape, np.float32),
        clicked=np.zeros((*shape, -(-negatives.items.shape[1] // 32)), np.uint32),
        i=np.full(rows, PADDING, np.int32),
        j=np.full(rows, PADDING, np.int32),
        weight=np.zeros(rows, np.float32),
        click_weight=np.zeros(rows, np.float32),
        negatives=negatives.rows,
        negative_weights=negatives.weights,
        rate=np.full(shape[0], negatives.rate, np.float32),
    )
    rng = np.random.default_rng(negatives.items.ravel()[:16])  # They carry the chunk's seed.
    fill(out, pairs, negatives, counts, rng.permutation(counts.sum()))
    return out


def fill(out: Groups, pairs: Pairs, negatives: Negatives, counts: Array, places: Array) -> None:
    """`counts` are the micro-batches of each of the bucket's users, and `places` where each goes.

    A user's rows are dealt to their micro-batches in turn, which leaves those about equally full.
    """
    order = np.argsort(pairs.u, kind="stable")
    user = pairs.u[order] - negatives.first_user
    slot, number = np.divmod(np.arange(len(user)) - np.searchsorted(user, user), counts[user])
    at = places[(np.cumsum(counts) - counts)[user] + number] * MICRO_BATCH_ROWS + slot
    for column, values in zip(
        (out.i, out.j, out.weight, out.click_weight), pairs.columns[1:], strict=True
    ):
        column.put(at, values[order])

    listed = np.repeat(np.arange(len(counts)), counts)[np.argsort(places)]
    cells = np.divmod(np.arange(len(listed)), out.u.shape[1])
    out.u[cells] = listed + negatives.first_user
    out.clicks[cells] = np.diff(negatives.click_starts)[listed]
    out.clicked[:] = build_click_mask(listed, out.u.shape[1], negatives)
