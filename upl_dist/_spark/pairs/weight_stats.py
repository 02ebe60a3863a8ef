"""Statistics of the pair weights that tasks can add up in any order."""

import math
from dataclasses import dataclass, field

import numpy as np

from upl_dist._method import Array
from upl_dist._store.summaries import Histogram, WeightSummary

_QUANTILES = (0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 1)
_BINS = 2**16


@dataclass
class WeightStats:
    bins: Array = field(default_factory=lambda: np.zeros(_BINS, np.int64))
    """Counts by the first 16 bits of a float32: bins under 1% wide, at any scale."""
    sums: list[tuple[float, float, float]] = field(default_factory=list)
    """Σw, Σ|w| and Σw² of each shard."""

    def add(self, weights: Array) -> None:
        self.bins += np.bincount(weights.view(np.uint32) >> 16, minlength=_BINS)
        terms = (weights, np.abs(weights), np.square(weights, dtype=float))
        total, size, square = (float(term.sum(dtype=float)) for term in terms)
        self.sums.append((total, size, square))

    def merge(self, other: "WeightStats") -> "WeightStats":
        return WeightStats(self.bins + other.bins, self.sums + other.sums)

    def summary(self) -> WeightSummary:
        used = np.flatnonzero(self.bins)
        values = (used.astype(np.uint32) << 16).view(np.float32).astype(float)
        order = np.argsort(values)
        values, counts = values[order], self.bins[used][order]
        rows = int(counts.sum())
        total, size, square = (math.fsum(column) for column in zip(*self.sums, strict=True))
        places = np.searchsorted(np.cumsum(counts), np.multiply(_QUANTILES, rows))
        heights, edges = np.histogram(np.arcsinh(values), bins=40, weights=counts)
        return WeightSummary(
            mean=total / rows,
            mean_absolute=size / rows,
            quantiles=dict(zip(map(str, _QUANTILES), values[places].tolist(), strict=True)),
            effective_sample_size=total**2 / square if square else 0.0,
            histogram=Histogram(edges=np.sinh(edges).tolist(), counts=heights.tolist()),
        )
