"""Negatives that a whole batch shares: how they are drawn, weighted and scored.

A row still holds a user u, a click i and a stored j. Its loss is now over that j and M shared ones.
"""

from typing import Any

import numpy as np

from upl_dist._method import Array
from upl_dist._method.losses import Objective, softplus

# More rows to a micro-batch cost less each, but the user then takes fewer steps.
MICRO_BATCH_ROWS = 4


class Proposal:
    """Draws items by the root of their clicks, since popular ones are the harder negatives.

    A draw's weight, 1 / (items × its chance), gives every item the same expected weight.
    """

    def __init__(self, counts: Array, items: Array | None = None) -> None:
        """With `items`, the counts are theirs, and they stand for the catalogue as a sample."""
        self._items = items
        mass = np.maximum(counts, 1.0)
        np.sqrt(mass, out=mass)  # In place, as a catalogue may have 100 million items.
        self._counts, self._mean = counts.astype(np.int32), mass.mean()
        mass /= mass.sum()
        self._ends = np.cumsum(mass, out=mass)
        self._ends[-1] = np.inf
        ended = np.bincount(self._cell(self._ends[:-1]), minlength=len(mass) + 1)
        self._first = (np.cumsum(ended) - ended).astype(np.int32)
        """The first item that reaches into each of as many equal cells as there are items."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Items and their weights. Evenly spaced points keep each item's draws near their mean."""
        size = int(np.prod(shape))
        items = self._at((np.arange(size) + rng.random()) / size)
        weights = self._mean / np.sqrt(np.maximum(self._counts.take(items), 1.0))
        items = items if self._items is None else self._items.take(items)
        order = rng.permutation(size).reshape(shape)  # Last, as memory is read fastest in order.
        return items.take(order), weights.astype(np.float32).take(order)

    def _cell(self, points: Array) -> Array:
        return (points * len(self._ends)).astype(np.int32)

    def _at(self, points: Array) -> Array:
        """A binary search of millions of items would take a sixth as long as training."""
        items = self._first.take(self._cell(points))
        short = np.flatnonzero(self._ends.take(items) <= points)
        while len(short):
            items[short] += 1
            short = short.compress(self._ends.take(items.take(short)) <= points.take(short))
        return items


def order_in_micro_batches(rng: np.random.Generator, users: Array) -> Array:
    """A random order of rows in which each user's come a few at a time, to share their scores."""
    shuffle = rng.permutation(len(users))
    keys = np.sort(users.take(shuffle).astype(np.int64) << 32 | np.arange(len(users)))
    rows = np.bincount(users)
    micro_batches = -(-rows // MICRO_BATCH_ROWS)
    user = np.repeat(np.arange(len(rows)), micro_batches)
    number = np.arange(len(user)) - (np.cumsum(micro_batches) - micro_batches)[user]
    sizes = (rows[user] + number) // micro_batches[user]
    order = rng.permutation(len(sizes))
    starts, sizes = (np.cumsum(sizes) - sizes)[order], sizes[order]
    places = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(len(users))
    return shuffle.take(keys.take(places) & 0xFFFFFFFF)


def irrelevance(xp: Any, theta_j: Any, logit_j: Any) -> Any:
    """UPL's factor (1 - γ) / (1 - θγ), from the logit of γ."""
    return 1 / (1 + (1 - theta_j) * xp.exp(xp.minimum(logit_j, 60)))


def sampled_softmax(xp: Any, s_i: Any, negatives_sum: Any) -> Any:
    """A click's sampled softmax. `negatives_sum` estimates Σ f_j e^(s_j) over unclicked j."""
    return xp.log1p(negatives_sum * xp.exp(-s_i))


def shared_loss(
    xp: Any,
    objective: Objective,
    scores: tuple[Any, Any, Any],
    weights: tuple[Any, Any, Any],
    kept: Any,
    items: int,
    exposures: tuple[Any, Any, Any] = (1, 1, 1),
) -> Any:
    """Each row's loss. `xp` is numpy or tf.math.

    `scores` are s_ui, the stored j's, and those of the shared j along one more axis. `weights` go
    with them: the click's weight, the stored pair's, and each draw's times UPL's factor, or 0 for
    a click. So do the softmax's `exposures`, from `Objective.compute_exposure`. All broadcast, so
    the rows of a micro-batch can share what their user has.

    A row exists only because its stored draw missed the user's clicks. That had the chance `kept`,
    and dividing by it makes the logistic loss expect what it does with stored negatives.
    """
    (s_i, s_j, shared), (click, stored, factors) = scores, weights
    add_up = np.sum if xp is np else xp.reduce_sum
    draws = shared.shape[-1] + 1
    if objective.loss == "softmax":
        exposure_i, exposure_j, exposure_shared = exposures
        negatives_sum = add_up(factors * exposure_shared * xp.exp(shared), -1)
        negatives_sum += kept * stored / click * exposure_j * xp.exp(s_j)
        loss = sampled_softmax(xp, s_i, items / draws * negatives_sum / exposure_i)
        return objective.scale * click * exposure_i / kept * loss
    others = add_up(factors * softplus(xp, shared - s_i[..., None]), -1)
    return objective.scale * (stored * softplus(xp, s_j - s_i) + click / kept * others) / draws
