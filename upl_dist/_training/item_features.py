"""Ties the item table to the catalogue's features. Every worker must make the same calls."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy import sparse

from upl_dist._method import Array
from upl_dist._method.rankers import scaled_to
from upl_dist._method.ridge import LEAST_EXPLAINED, Predictor, Regression, pulled
from upl_dist._store.catalogue import Encoded
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.team import Team

# The regression sees so many stored features: one for each 4 clicks, within these bounds a worker.
_CLICKS_AN_ENTRY, _FEWEST_ENTRIES, _MOST_ENTRIES = 4, 2**20, 2**25
_STEPS = 10


class ItemFeatures:
    """No worker holds more than a few shards of them, and its part of the regression's."""

    def __init__(self, prepared: Prepared, layout: ItemLayout, team: Team) -> None:
        self._layout, self._team = layout, team
        with team.together():
            self.encoded, self._counts = Encoded(prepared.run), prepared.counts.astype(np.int32)
            self._logged = [
                n for n, s in enumerate(self.encoded.spans) if s.start < len(self._counts)
            ]
            self._items, features = self._to_fit_on(prepared.n_clicks)
        self._regression = Regression(features, self._counts[self._items], self._total, _STEPS)

    @cached_property
    def final(self) -> Predictor:
        """Once training has ended, for new items."""
        return self.fit()._replace(length=self._layout.table.length)

    def fit(self) -> Predictor:
        return self._regression.fit(self._layout.fetch(self._items))

    def as_pulled(self, items: Array, predict: Predictor, pulls: Sequence[float]) -> list[Array]:
        """What each pull would make of some ascending items' vectors. The table stays as it is."""
        vectors = self._layout.fetch(items)
        with self._team.together():
            parts = []
            for shard in self._logged:
                span = self.encoded.spans[shard]
                own = items[(span.start <= items) & (items < span.stop)]
                parts.append(self.encoded.matrix(shard)[own - span.start])
            features = sparse.vstack(parts, "csr")
            predicted = np.where(np.diff(features.indptr)[:, None], predict(features), vectors)
        counts, length = self._counts[items], self._layout.table.length
        return [scaled_to(length, pulled(vectors, predicted, counts, pull)) for pull in pulls]

    def pull(self, predict: Predictor, pull: float) -> None:
        """Move each item that has features toward its prediction."""
        table = self._layout.table
        pull *= predict.explained >= LEAST_EXPLAINED

        def moved(features: sparse.csr_matrix, items: Array, rows: Array) -> Array:
            vectors = pulled(table.fetch(rows), predict(features), self._counts[items], pull)
            return scaled_to(table.length, vectors)

        self._rewrite(moved, only_new=not pull)

    def place_new(self, predict: Predictor) -> None:
        """Give the log's items that have no training click their prediction."""
        self._rewrite(lambda features, *_: predict(features), only_new=True)

    def new_vectors(self, predict: Predictor) -> Iterator[Array]:
        """Of the items that only the catalogue has, a shard at a time. It does not communicate."""
        for shard in range(len(self._logged), len(self.encoded.spans)):
            yield predict(self.encoded.matrix(shard))

    def _rewrite(
        self, change: Callable[[sparse.csr_matrix, Array, Array], Array], only_new: bool
    ) -> None:
        def rewrite(shard: int) -> None:
            span = self.encoded.spans[shard]
            items = np.arange(span.start, span.stop)
            items = items[self._counts[items] == 0] if only_new else items
            mine, rows = self._layout.locate(items)
            if not len(mine):
                return
            features, items = self.encoded.matrix(shard), items[mine]
            described = np.diff(features.indptr)[items - span.start] > 0
            items, rows = (own[described | (self._counts[items] == 0)] for own in (items, rows))
            if len(items) < len(span):
                features = features[items - span.start]
            self._layout.table.write(rows, {"vector": change(features, items, rows)})

        with self._team.together(), ThreadPoolExecutor(self._team.threads) as threads:
            list(threads.map(rewrite, self._logged))
        self._layout.rebase()

    def _to_fit_on(self, clicks: int) -> tuple[Array, sparse.csr_matrix]:
        """This worker's part of the most clicked items, and their features."""
        summary, team, counts = self.encoded.summary, self._team, self._counts
        entries = np.clip(clicks // _CLICKS_AN_ENTRY, _FEWEST_ENTRIES, _MOST_ENTRIES * team.size)
        share = entries / (summary.entries * summary.matched / (summary.matched + summary.new))
        merit = counts + np.random.default_rng(0).random(len(counts), np.float32)
        least = max(1, np.quantile(merit, 1 - share) if share < 1 else 1)
        items, parts = [np.zeros(0, int)], [sparse.csr_matrix((0, summary.features), dtype="f")]
        for shard in self._logged:
            span, features = self.encoded.spans[shard], self.encoded.matrix(shard)
            chosen = (merit[span.start : span.stop] >= least) & (np.diff(features.indptr) > 0)
            rows = np.flatnonzero(chosen)[team.rank :: team.size]
            items.append(rows + span.start)
            parts.append(features[rows])
        return np.concatenate(items), sparse.vstack(parts, "csr")

    def _total(self, own: Array) -> Array:
        return own if self._team.size == 1 else self._team.total(own).astype(own.dtype)
