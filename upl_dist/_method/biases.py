"""What the score adds for each item, whoever the user is.

    score = u·v + a·log(n + 2) + b·trend,    trend = log(1 + r/k) − log(1 + n/2)

n is the item's clicks, and r the same with each halved for every half-life of its age. So with
a = b the two biases rank by r alone, as a list of what was lately popular does. k shrinks an r that
is small beside the hits': it is a twentieth of the 20th largest r, plus 2·Σr/Σn.

Anyone can open accounts, so a new account's click adds little to r. Many of them still add up.
"""

import datetime
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upl_dist._data.interactions import Interactions
from upl_dist._method import Array

HOUR = 3_600_000
DAY = 24 * HOUR
_SMOOTHING = 2
_TIE_BREAK = 0.001
_HITS, _SHARE_OF_A_HIT = 20, 0.05
_NEW_ACCOUNT = 0.01  # What its click counts for, where half of the recent clicks are of such.
_MOST_FAVOURED = 3  # How many times more newcomers are believed to favour an item than others do.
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


def is_established(clicks: Interactions, period: Period) -> Array:
    """Whether each click's account had another, a usual half-life or more before."""
    ages = clicks.get("time") - find_first_times(clicks)
    return np.asarray(ages > period.usual_half_life * DAY)


def find_first_times(clicks: Interactions) -> Array:
    """Of each click's user. A click without a time counts as long ago."""
    times = np.nan_to_num(clicks.get("time"), nan=-np.inf)
    is_active = clicks.per_user > 0
    firsts = np.minimum.reduceat(times, clicks.starts[:-1][is_active])
    return np.repeat(firsts, clicks.per_user[is_active])


class RecentClicks(NamedTuple):
    """Of each item."""

    everyone: Array
    established: Array
    """Those of established accounts."""

    @property
    def trust(self) -> float:
        """What a new account's click counts for: the more, the less else there is to go by."""
        established = self.established.sum(dtype=float)
        new = _NEW_ACCOUNT * (self.everyone.sum(dtype=float) - established)
        return float(new / established) if new < established else 1

    @property
    def trusted(self) -> Array:
        """r."""
        return np.asarray(self.established + self.trust * (self.everyone - self.established))


def popularity(counts: Array) -> Array:
    return np.log(counts + float(_SMOOTHING))


def compute_unclicked_bias(strength: float) -> float:
    """Both biases of an item without clicks, whose trend is 0."""
    return float(strength * np.log(_SMOOTHING))


def trend(counts: Array, recent: Array) -> Array:
    least_hit = np.sort(recent)[-_HITS:][0]
    shrinkage = _SHARE_OF_A_HIT * least_hit + _SMOOTHING * recent.sum(dtype=float) / counts.sum()
    return np.asarray(np.log1p(recent / max(shrinkage, 1e-30)) - np.log1p(counts / _SMOOTHING))


def score_for_newcomers(counts: Array, recent: RecentClicks) -> Array:
    """It ranks by recent clicks, and where those are next to nothing by n. No clicks give 0.

    New accounts say most about newcomers, so they count in full as far as others bear them out.
    """
    trusted = recent.trusted
    expected = trusted * recent.everyone.sum() / max(trusted.sum(), 1e-30)
    believed = np.minimum(recent.everyone, _MOST_FAVOURED * expected)
    by_recent = popularity(counts) + trend(counts, believed) - np.log(_SMOOTHING)
    return np.asarray(by_recent + _TIE_BREAK * np.log1p(counts))
