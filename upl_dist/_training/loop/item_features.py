"""Ties the item table to the catalogue's features. Every worker must make the same calls."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy import sparse

from upl_dist._method import Array
from upl_dist._method.rankers import scale_to_length
from upl_dist._method.ridge import LEAST_EXPLAINED, Predictor, Regression, shrink_toward
from upl_dist._store.catalogue import Encoded
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.process_group import ProcessGroup

# The regression sees so many stored features: one for each 4 clicks, within these bounds a worker.
_CLICKS_AN_ENTRY, _FEWEST_ENTRIES, _MOST_ENTRIES = 4, 2**20, 2**25
_STEPS = 10


class ItemFeatures:
    """No worker holds more than a few shards of them, and its part of the regression's."""

    def __init__(self, prepared: Prepared, layout: ItemLayout, group: ProcessGroup) -> None:
        self._layout, self._group = layout, group
        with group.together():
            self.encoded, self._counts = Encoded(prepared.run), prepared.counts.astype(np.int32)
            self._logged = [
                n for n, s in enumerate(self.encoded.spans) if s.start < len(self._counts)
            ]
            self._items, features = self._select_to_fit_on(prepared.n_clicks)
        self._regression = Regression(features, self._counts[self._items], self._add_up, _STEPS)

    @cached_property
    def final(self) -> Predictor:
        """Once training has ended, for new items."""
        return self.fit()._replace(length=self._layout.table.length)

    def fit(self) -> Predictor:
        return self._regression.fit(self._layout.fetch(self._items))

    def preview_shrinkage(self, predict: Predictor, shrinkage: float, items: Array) -> Array:
        """What it would make of some items' vectors. The table stays as it is."""
        vectors = self._layout.fetch(items)
        predicted = vectors.copy()
        with self._group.together():
            for shard in self._logged if shrinkage else ():
                span = self.encoded.spans[shard]
                places = np.flatnonzero((span.start <= items) & (items < span.stop))
                features = self.encoded.matrix(shard)[items[places] - span.start]
                described = np.diff(features.indptr) > 0
                predicted[places[described]] = predict(features)[described]
        moved = shrink_toward(vectors, predicted, self._counts[items], shrinkage)
        return scale_to_length(self._layout.table.length, moved)

    def shrink(self, predict: Predictor, shrinkage: float) -> None:
        """Move each item that has features toward its prediction."""
        table = self._layout.table
        shrinkage *= predict.explained >= LEAST_EXPLAINED

        def move(features: sparse.csr_matrix, items: Array, rows: Array) -> Array:
            vectors = shrink_toward(
                table.fetch(rows), predict(features), self._counts[items], shrinkage
            )
            return scale_to_length(table.length, vectors)

        self._rewrite(move, only_new=not shrinkage)

    def place_new(self, predict: Predictor) -> None:
        """Give the log's items that have no training click their prediction."""
        self._rewrite(lambda features, *_: predict(features), only_new=True)

    def predict_new_vectors(self, predict: Predictor) -> Iterator[Array]:
        """Of the items that only the catalogue has, a shard at a time. It does not communicate."""
        for shard in range(len(self._logged), len(self.encoded.spans)):
            yield predict(self.encoded.matrix(shard))

    def predict_vectors(self, predict: Predictor, items: Array) -> Array:
        """Of any items. It does not communicate."""
        vectors = np.empty((len(items), self._layout.table.width), np.float32)
        for shard, span in enumerate(self.encoded.spans):
            if (inside := (span.start <= items) & (items < span.stop)).any():
                vectors[inside] = predict(self.encoded.matrix(shard)[items[inside] - span.start])
        return vectors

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
            items, rows = (
                column[described | (self._counts[items] == 0)] for column in (items, rows)
            )
            if len(items) < len(span):
                features = features[items - span.start]
            self._layout.table.write(rows, {"vector": change(features, items, rows)})

        with self._group.together(), ThreadPoolExecutor(self._group.threads) as threads:
            list(threads.map(rewrite, self._logged))
        self._layout.rebase()

    def _select_to_fit_on(self, clicks: int) -> tuple[Array, sparse.csr_matrix]:
        """This worker's part of the most clicked items, and their features."""
        summary, group, counts = self.encoded.summary, self._group, self._counts
        entries = np.clip(clicks // _CLICKS_AN_ENTRY, _FEWEST_ENTRIES, _MOST_ENTRIES * group.size)
        share = entries / (summary.entries * summary.matched / (summary.matched + summary.new))
        merit = counts + np.random.default_rng(0).random(len(counts), np.float32)
        least = max(1, np.quantile(merit, 1 - share) if share < 1 else 1)
        items, parts = [np.zeros(0, int)], [sparse.csr_matrix((0, summary.features), dtype="f")]
        for shard in self._logged:
            span, features = self.encoded.spans[shard], self.encoded.matrix(shard)
            chosen = (merit[span.start : span.stop] >= least) & (np.diff(features.indptr) > 0)
            rows = np.flatnonzero(chosen)[group.rank :: group.size]
            items.append(rows + span.start)
            parts.append(features[rows])
        return np.concatenate(items), sparse.vstack(parts, "csr")

    def _add_up(self, sums: Array) -> Array:
        return sums if self._group.size == 1 else self._group.total(sums).astype(sums.dtype)
