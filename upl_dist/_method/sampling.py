"""Draws and weights the (u, i, j) triples of one bucket, in NumPy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.blocks import remainder
from upl_dist._method.rankers import sigmoid
from upl_dist._method.stripes import NegativePool, StripedRows
from upl_dist._method.weights import Method, Triples

_PAIRS_PER_SHARD = 1_000_000
# Small enough that every temporary array stays in the processor's cache.
_BLOCK = 8192


class Pairs(NamedTuple):
    u: Array
    i: Array
    j: Array
    weight: Array
    click_weight: Array | None = None
    """The factor of `weight` that belongs to the click, which its shared negatives get too.

    It is stored only where clicks have weights of their own. Otherwise the method implies it.
    """

    @property
    def columns(self) -> list[Array]:
        return [column for column in self if column is not None]

    def rows(self, which: slice | Array) -> "Pairs":
        return Pairs(*(column[which] for column in self.columns))

    @staticmethod
    def concatenate(parts: Iterable["Pairs"]) -> "Pairs":
        return Pairs(*map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))


def choose_default_negatives(n_items: int) -> int:
    """Stored negatives bound quality, and a larger catalogue needs more of them."""
    return min(max(20, n_items // 400), 100)


def count_shard_passes(clicks: int, negatives: int) -> list[int]:
    """How many passes over a bucket's clicks each of its shards holds.

    Even a small bucket gets several shards, so that the trainer can interleave the buckets.
    """
    shards = min(negatives, max(4, math.ceil(clicks * negatives / _PAIRS_PER_SHARD)))
    return [len(range(shard, negatives, shards)) for shard in range(shards)]


@dataclass(frozen=True)
class Weighting:
    """A method with everything that its weight needs beyond one bucket."""

    method: Method
    theta: Array
    noclick: Array | None = None
    relevance: Array | StripedRows | None = None
    """The item vectors of the relevance model."""
    w: float = 1.0
    balance: float | None = None
    """The mean clicks of a user, if clicks and non-clicks are to weigh the same in all."""


class Sampler:
    def __init__(
        self,
        clicks: Interactions,
        weighting: Weighting,
        users: Array | None = None,
        per_user: Array | None = None,
    ) -> None:
        """`users` are the bucket's vectors in the relevance model.

        `per_user` counts all their clicks, if `clicks` are only some of those.
        """
        self.clicks, self._weighting, self._users = clicks, weighting, users
        self._n_items = len(weighting.theta)
        self._cells_before = clicks.user.astype(np.int64) * self._n_items
        self._clicked_cells = self._cells_before + clicks.item
        # A one-probe filter spares nearly every draw the binary search.
        self._filter = np.zeros(16 * len(clicks) + 1, bool)
        self._filter.put(remainder(self._clicked_cells, len(self._filter)), True)
        n_u = (clicks.per_user if per_user is None else per_user).take(clicks.user)
        self._cells = (weighting.balance or self._n_items - n_u) / n_u

    @cached_property
    def _theta_i(self) -> Array:
        return self._weighting.theta.take(self.clicks.item)

    def draw(
        self,
        rng: np.random.Generator,
        passes: int,
        explain: bool = False,
        pool: NegativePool | None = None,
    ) -> dict[str, Array]:
        """Pair every click with `passes` even draws of j, in shuffled order. u is a bucket row.

        A draw that hits a click is dropped and not redrawn, which gives every pair the same chance.
        """
        order = np.concatenate([rng.permutation(len(self.clicks)) for _ in range(passes)])
        if pool:
            return self.weigh(order, pool.draw(rng, self.clicks.item.take(order)), explain)
        return self.weigh(order, rng.integers(self._n_items, size=len(order), dtype="i"), explain)

    def weigh(self, order: Array, drawn: Array, explain: bool = False) -> dict[str, Array]:
        """The pairs of some clicks, given by their numbers, with a j for each."""
        blocks = [
            self._weigh(order[start : start + _BLOCK], drawn[start : start + _BLOCK], explain)
            for start in range(0, max(len(order), 1), _BLOCK)
        ]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _weigh(self, click: Array, j: Array, explain: bool) -> dict[str, Array]:
        weighting, method = self._weighting, self._weighting.method
        clicked = self._is_click(self._cells_before.take(click) + j)
        keep = j != self.clicks.item.take(click) if method.keeps_clicked_j else ~clicked
        click, j = click[keep], j[keep]
        u = self.clicks.user.take(click)
        unknown, with_theta = np.broadcast_to(np.nan, len(j)), method.needs_theta or explain
        triples = Triples(
            theta_i=self._theta_i.take(click) if with_theta else unknown,
            theta_j=weighting.theta.take(j) if with_theta else unknown,
            gamma_j=self._predict_gamma(u, j) if method.needs_gamma else unknown,
            clicked_j=clicked[keep],
            noclick_j=unknown if weighting.noclick is None else weighting.noclick.take(j),
            cells=self._cells.take(click) if method.click else unknown,
            w=weighting.w,
        )
        weight = method.weight(triples).astype(np.float32)
        block = {"u": u, "i": self.clicks.item.take(click), "j": j, "weight": weight}
        # A pointwise method fits the chance of a click, which no weight changes.
        if self.clicks.weight is not None and not method.click:
            given = self.clicks.weight.take(click)
            block["weight"] = weight * given
            if method.click_weight:
                implied = method.click_weight(weighting.theta, block["i"])
                block["click_weight"] = implied.astype(np.float32) * given
        if explain:
            block |= {name: getattr(triples, name) for name in ("theta_i", "theta_j", "gamma_j")}
        return block

    def _is_click(self, cells: Array) -> Array:
        hit = self._filter.take(remainder(cells, len(self._filter)))
        maybe = cells[hit]
        place = np.searchsorted(self._clicked_cells, maybe)
        hit[hit] = self._clicked_cells.take(place, mode="clip") == maybe
        return hit

    def _predict_gamma(self, u: Array, j: Array) -> Array:
        assert self._users is not None and self._weighting.relevance is not None
        users, items = self._users.take(u, axis=0), self._weighting.relevance.take(j, axis=0)
        return sigmoid(np.einsum("nd,nd->n", users, items))
