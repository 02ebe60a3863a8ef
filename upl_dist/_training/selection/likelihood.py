"""Scores the relevance model's epoch by the likelihood of held-out clicks, each weighted by 1/θ.

That model makes no lists, and what counts is whether its chances are right.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.rankers import score_all, score_pairs, sigmoid
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.task import Task
from upl_dist._training.state.table_files import explain_divergence
from upl_dist._training.state.tables import Tables

_CLICKS = 20_000
_ITEMS = 2048
_BLOCK = 256

_Block = tuple[Array, Array, tuple[Array, Array]]
"""Clicks' users and items, and the cells of the negatives that those users have clicked."""


class LikelihoodValidator:
    """Every worker must make the same calls."""

    def __init__(self, task: Task, prepared: Prepared, tables: Tables, group: ProcessGroup) -> None:
        self._task, self._tables, self._group = task, tables, group
        n_items, seed = prepared.n_items, task.order_seed
        rng = np.random.default_rng([seed, 2**31 + 3])
        self._negatives = np.sort(rng.choice(n_items, min(n_items, _ITEMS), replace=False))
        with group.together():
            self._samples = [part for b in tables.spans for part in self._draw(prepared, b)]
            clicked = (items for _, items, _ in self._samples)
            self._items = np.unique(np.concatenate([self._negatives, *clicked]))
            self._theta = prepared.theta[self._items]

    def _draw(self, prepared: Prepared, bucket: int) -> list[_Block]:
        chance = _CLICKS / max(1, prepared.manifest.summary.validation_clicks)
        held_out = prepared.read_held_out(bucket)
        rng = np.random.default_rng([self._task.order_seed, 2**31 + 4, bucket])
        # Nothing was learnt about an item with no training click, and its θ may be 0.
        chosen = (rng.random(len(held_out)) < chance) & (prepared.counts[held_out.item] > 0)
        rows, items = held_out.user[chosen], held_out.item[chosen]
        seen = _mark_clicked_negatives(prepared.read_seen(bucket), self._negatives)[rows]
        rows = rows + self._tables.spans[bucket].start
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(rows), _BLOCK))
        return [(rows[block], items[block], seen[block].nonzero()) for block in blocks]

    def score(self, fetch_vectors: Callable[[Array], Array]) -> float | None:
        """The mean log of a click's share of its user's γ, or None if no click is held out."""
        vectors = fetch_vectors(self._items)
        total, mass = np.sum(self._group.each(lambda: self._sum_logs(vectors)), axis=0).tolist()
        if not math.isfinite(total):
            raise explain_divergence(self._task.stage)
        return total / mass if mass else None

    def _sum_logs(self, vectors: Array) -> list[float]:
        """This worker's part of the numerator and the denominator of the weighted mean."""
        negatives = self._look_up(self._negatives, vectors)
        stands_for = self._task.n_items / len(negatives)

        def sum_block(sample: _Block) -> tuple[float, float]:
            rows, items, seen = sample
            users = self._tables.users.fetch(rows)
            clicked = sigmoid(score_pairs(users, self._look_up(items, vectors), None))
            others = score_all(users, negatives, None)
            others[seen] = -np.inf
            place = np.searchsorted(self._negatives, items).clip(max=len(negatives) - 1)
            itself = np.flatnonzero(self._negatives[place] == items)
            others[itself, place[itself]] = -np.inf
            rest = (1 / (1 + np.exp(np.minimum(-others, 80)))).sum(axis=1) * stands_for
            weight = 1 / self._look_up(items, self._theta)
            return float(weight @ np.log(clicked / (clicked + rest))), float(weight.sum())

        with ThreadPoolExecutor(self._group.threads) as pool:
            parts = list(pool.map(sum_block, self._samples))
        return [sum(total for total, _ in parts), sum(mass for _, mass in parts)]

    def _look_up(self, items: Array, values: Array) -> Array:
        return np.asarray(values[np.searchsorted(self._items, items)])


def _mark_clicked_negatives(clicks: Interactions, negatives: Array) -> sparse.csr_matrix:
    """Whether each user has clicked each of some ascending items."""
    place = np.searchsorted(negatives, clicks.item)
    found = negatives.take(place, mode="clip") == clicks.item
    cells = clicks.user[found], place[found]
    return sparse.csr_matrix((found[found], cells), (clicks.n_users, len(negatives)))
