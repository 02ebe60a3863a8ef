"""What the score adds for each item, whoever the user is.

    score = u·v + a·log(n + 2) + b·trend,    trend = log((r + 2q) / ((n + 2)·q))

n is the item's clicks, r the same with each halved for every half-life of its age, and q = Σr / Σn.
So with a = b the two terms rank by r alone, as a list of what was lately popular does.
"""

import datetime
from collections import Counter
from dataclasses import dataclass

import numpy as np

from upl_dist._method import Array

DAY = 86_400_000
_SMOOTHING = 2
_BINS_AN_OCTAVE = 64
_STRAYS = 0.01  # So many of the latest clicks may come from a wrong clock, years ahead.


def lag_counts(times: Array, cut: int) -> Counter[int]:
    """How many times lie how far after the cut, in bins that grow with the distance."""
    lags = times[times > cut].astype(float) - cut
    return Counter(np.ceil(_BINS_AN_OCTAVE * np.log2(lags)).astype(int).tolist())


@dataclass(frozen=True)
class Period:
    """That of the log's latest clicks, in milliseconds since 1970."""

    start: int
    length: float

    @classmethod
    def after(cls, cut: int, lags: Counter[int]) -> "Period | None":
        if not lags:
            return None
        bins, counts = np.transpose(sorted(lags.items()))
        last = bins[np.searchsorted(np.cumsum(counts), (1 - _STRAYS) * counts.sum())]
        return cls(cut, float(2 ** (last / _BINS_AN_OCTAVE)))

    @property
    def usual_half_life(self) -> float:
        """In days."""
        return self.length / 4 / DAY

    def __str__(self) -> str:
        if not 1e11 < self.start < 1e14:
            return f"after the time {self.start / 1000:g}"
        moment = datetime.datetime.fromtimestamp(self.start / 1000, datetime.UTC)
        return f"of the {self.length / DAY:.3g} days after {moment:%Y-%m-%d %H:%M} UTC"


def recency(times: Array, now: float, half_life: float) -> Array:
    """What each click adds to r. One without a time, which is NaN, adds nothing."""
    return np.nan_to_num(0.5 ** (np.maximum(now - times, 0) / (half_life * DAY)))


def popularity(counts: Array) -> Array:
    return np.log(counts + float(_SMOOTHING))


def unclicked_offset(strength: float) -> float:
    """Both terms of an item without clicks, whose trend is 0."""
    return float(strength * np.log(_SMOOTHING))


def trend(counts: Array, recent: Array) -> Array:
    ratio = max(recent.sum(dtype=float) / counts.sum(), 1e-30)
    return np.asarray(np.log(recent / ratio + _SMOOTHING) - popularity(counts))


def spare_direction(items: Array) -> Array:
    """The unit vector along which these differ least, and which so ranks least."""
    centred = items - items.mean(axis=0, dtype=float)
    return np.asarray(np.linalg.eigh(centred.T @ centred)[1][:, 0])


def with_coordinate(vectors: Array, direction: Array, value: Array | float) -> Array:
    """The same vectors, but for their coordinate along `direction`.

    With 1 there for users and the terms for items, the score is still a dot product.
    """
    change = value - (vectors * direction).sum(axis=-1)
    return np.asarray(vectors + change[..., None] * direction, np.float32)
