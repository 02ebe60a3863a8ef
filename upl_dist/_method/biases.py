"""What the score adds for each item, whoever the user is.

    score = u·v + a·log(n + 2) + b·trend,    trend = log((r + 2q) / ((n + 2)·q))

n is the item's clicks, r the same with each halved for every half-life of its age, and q = Σr / Σn.
So with a = b the two biases rank by r alone, as a list of what was lately popular does.
"""

import datetime
from collections import Counter
from dataclasses import dataclass

import numpy as np

from upl_dist._method import Array

DAY = 86_400_000
_SMOOTHING = 2
_TIE_BREAK = 0.001
_BINS_AN_OCTAVE = 64
_STRAYS = 0.01  # So many of the latest clicks may come from a wrong clock, years ahead.


def count_lags(times: Array, cut: int) -> Counter[int]:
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

    def list_half_lives(self) -> list[float]:
        """Those that are worth a try, the usual one first."""
        return [self.usual_half_life * factor for factor in (1, 4, 0.25, 16)]

    def __str__(self) -> str:
        if not _is_date(self.start):
            return f"after {format_time(self.start)}"
        return f"of the {format_duration(self.length / DAY)} after {format_time(self.start)}"


def _is_date(time: float) -> bool:
    return 1e11 < time < 1e14


def format_time(time: float) -> str:
    if not _is_date(time):
        return f"the time {time / 1000:g}"
    return f"{datetime.datetime.fromtimestamp(time / 1000, datetime.UTC):%Y-%m-%d %H:%M} UTC"


def format_duration(days: float) -> str:
    """In the largest unit of which it has two."""
    units = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}
    unit = next((unit for unit, in_a_day in units.items() if days * in_a_day >= 2), "seconds")
    amount = days * units[unit]
    return f"{amount:,.0f} {unit}" if amount >= 10 else f"{amount:.2g} {unit}"


def format_seconds(seconds: float) -> str:
    return format_duration(seconds / 86_400)


def recency(times: Array, now: float, half_life: float) -> Array:
    """What each click adds to r. One without a time, which is NaN, adds nothing."""
    return np.nan_to_num(0.5 ** (np.maximum(now - times, 0) / (half_life * DAY)))


def popularity(counts: Array) -> Array:
    return np.log(counts + float(_SMOOTHING))


def compute_unclicked_bias(strength: float) -> float:
    """Both biases of an item without clicks, whose trend is 0."""
    return float(strength * np.log(_SMOOTHING))


def trend(counts: Array, recent: Array) -> Array:
    ratio = max(recent.sum(dtype=float) / counts.sum(), 1e-30)
    return np.asarray(np.log(recent / ratio + _SMOOTHING) - popularity(counts))


def score_for_newcomers(counts: Array, recent: Array) -> Array:
    """It ranks by r, and where that is next to nothing by n. An item without clicks has 0."""
    by_recent = popularity(counts) + trend(counts, recent) - np.log(_SMOOTHING)
    return np.asarray(by_recent + _TIE_BREAK * np.log1p(counts))
