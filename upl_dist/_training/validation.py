"""Scores an epoch on a fixed sample of held-out clicks, each weighted by 1/θ.

An unweighted hold-out is as biased as the log, and would stop a debiased model at the epoch
that looks most like the bias.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from upl_dist._method import Array
from upl_dist._method.rankers import score_all, score_pairs, sigmoid
from upl_dist._method.sampling import Clicks
from upl_dist._store.prepared import Prepared
from upl_dist._training.state.tables import Tables

_CLICKS = 20_000
_ITEMS = 2048
_BLOCK = 256


class Validator:
    def __init__(self, prepared: Prepared, tables: Tables, seed: int, threads: int) -> None:
        self._prepared, self._tables, self._threads = prepared, tables, threads
        n_items = prepared.n_items
        rng = np.random.default_rng([seed, 2**31 + 3])
        self._rivals = np.sort(rng.choice(n_items, min(n_items, _ITEMS), replace=False))
        chance = _CLICKS / max(1, prepared.manifest.summary.validation_clicks)
        self._samples = []
        for bucket, span in tables.spans.items():
            held_out = prepared.clicks(bucket, held_out=True)
            draws = np.random.default_rng([seed, 2**31 + 4, bucket]).random(len(held_out.row))
            # Nothing was learnt about an item with no training click, and its θ may be 0.
            chosen = (draws < chance) & (prepared.counts[held_out.item] > 0)
            rows, items = held_out.row[chosen], held_out.item[chosen]
            seen = among_rivals(prepared.seen(bucket), self._rivals)[rows]
            for start in range(0, len(rows), _BLOCK):
                block = slice(start, start + _BLOCK)
                self._samples.append(
                    (rows[block] + span.start, items[block], seen[block].nonzero())
                )
        self.items = np.unique(np.concatenate([self._rivals, *(s[1] for s in self._samples)]))
        """Those whose vectors the methods below are given."""
        self._theta = prepared.theta[self.items]

    def sums(self, vectors: Array, likelihood: bool, weighted: bool = True) -> list[float]:
        """This worker's part of the numerator and the denominator of the weighted mean.

        A ranker is scored by 1/log2(1 + rank), with the rank among unclicked items estimated from
        the sampled ones. The relevance model is scored by the log of its share of γ.
        """
        rivals, layers = self._of(self._rivals, vectors), self._tables.layer_weights()
        stands_for = self._prepared.n_items / len(rivals)

        def of_block(sample: tuple[Array, Array, tuple[Array, Array]]) -> tuple[float, float]:
            rows, items, seen = sample
            users = self._tables.users.fetch(rows)
            own = score_pairs(users, self._of(items, vectors), layers)
            others = score_all(users, rivals, layers)
            others[seen] = -np.inf
            place = np.searchsorted(self._rivals, items).clip(max=len(rivals) - 1)
            itself = np.flatnonzero(self._rivals[place] == items)
            others[itself, place[itself]] = -np.inf
            if likelihood:
                rest = (1 / (1 + np.exp(np.minimum(-others, 80)))).sum(axis=1) * stands_for
                gain = np.log(sigmoid(own) / (sigmoid(own) + rest))
            else:
                ahead = (others >= own[:, None]).view(np.uint8).sum(axis=1, dtype=np.uint16)
                gain = 1 / np.log2(2 + ahead * stands_for)
            weight = 1 / self._of(items, self._theta) if weighted else np.ones(len(items))
            return float(weight @ gain), float(weight.sum())

        with ThreadPoolExecutor(self._threads) as pool:
            parts = list(pool.map(of_block, self._samples))
        return [sum(total for total, _ in parts), sum(mass for _, mass in parts)]

    def _of(self, items: Array, values: Array) -> Array:
        return np.asarray(values[np.searchsorted(self.items, items)])


def among_rivals(clicks: Clicks, rivals: Array) -> sparse.csr_matrix:
    """Whether each user has clicked each of some ascending items."""
    place = np.searchsorted(rivals, clicks.item)
    found = rivals.take(place, mode="clip") == clicks.item
    cells = clicks.row[found], place[found]
    return sparse.csr_matrix((found[found], cells), (clicks.users, len(rivals)))
