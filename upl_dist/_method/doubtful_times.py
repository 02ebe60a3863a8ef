"""Finds the times that would let a few users or a wrong clock decide what is recent.

Each test compares the log's latest clicks with its own earlier ones, so none has a unit of time.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array

_FEWEST_CLICKS = 100
_STRETCHES, _LATEST_STRETCHES = 20, 4
"""A stretch is one of so many parts of the log that have the same number of clicks."""

_TIMES_THE_BUSIEST, _LEAST_SHARE_OF_A_STRETCH, _LEAST_OF_A_USER = 3, 0.02, 20
_TIMES_THE_RATE, _BURST_SHARE, _LEAST_OF_A_BURST = 10, 0.01, 40
_TIMES_THE_FOCUS, _LEAST_RECENCY, _LEAST_OF_A_NEW_ITEM = 2.5, 0.55, 5
_TIMES_SLOWER = 20


class TimedClicks(NamedTuple):
    """A sample of a log, in order of time. Users and items are small integers."""

    user: Array
    item: Array
    time: Array

    def where(self, kept: Array | slice) -> "TimedClicks":
        return TimedClicks(*(column[kept] for column in self))


class DoubtfulTimes(NamedTuple):
    users: list[int]
    """Those who dominate the latest clicks."""
    restamped: list[tuple[int, int]]
    """The first and last time of each burst that looks like old rows with a new time."""
    news: list[tuple[int, int]]
    """The same for the bursts that look real, and whose times are kept."""
    last_credible: int | None
    """A later time is a stray."""


def find_doubtful_times(clicks: TimedClicks) -> DoubtfulTimes:
    if len(clicks.time) < _FEWEST_CLICKS:
        return DoubtfulTimes([], [], [], None)
    users = _find_dominant_users(clicks.user)
    clicks = clicks.where(~np.isin(clicks.user, users))
    restamped, news, is_credible = [], [], np.ones(len(clicks.time), bool)
    for burst in _find_bursts(clicks.time):
        if _is_one_sitting(clicks.user[burst]):
            continue
        span = int(clicks.time[burst][0]), int(clicks.time[burst][-1])
        if _is_news(clicks.item, burst):
            news.append(span)
        else:
            restamped.append(span)
            is_credible[burst] = False
    return DoubtfulTimes(users, restamped, news, _find_last_credible(clicks.time[is_credible]))


def _find_dominant_users(users: Array) -> list[int]:
    """Those who have far more of one of the latest stretches than its busiest user usually has."""
    stretches = np.array_split(users, _STRETCHES)
    counts = [np.bincount(stretch) for stretch in stretches]
    most = max(
        _TIMES_THE_BUSIEST * np.median([by_user.max() for by_user in counts]),
        _LEAST_SHARE_OF_A_STRETCH * len(stretches[-1]),
        _LEAST_OF_A_USER,
    )
    found = (np.flatnonzero(by_user > most) for by_user in counts[-_LATEST_STRETCHES:])
    return sorted({int(user) for some in found for user in some})


def _find_bursts(times: Array) -> list[slice]:
    """The runs of clicks that reach the latest stretches and come far faster than is usual."""
    size, steps = max(int(_BURST_SHARE * len(times)), _LEAST_OF_A_BURST), np.diff(np.unique(times))
    if len(times) < 2 * size or not len(steps):
        return []
    first, last = times[: 1 - size], times[size - 1 :]
    starts, stops = np.searchsorted(times, first), np.searchsorted(times, last, "right")
    # Where times are whole days, a day's clicks took that day and not an instant.
    rates = (stops - starts) / (last - first + np.median(steps))
    is_fast = rates > _TIMES_THE_RATE * np.median(rates)
    changes = np.zeros(len(times) + 1, int)
    np.add.at(changes, starts[is_fast], 1)
    np.add.at(changes, stops[is_fast], -1)
    edges = np.flatnonzero(np.diff(np.cumsum(changes) > 0, prepend=False)).reshape(-1, 2)
    latest = len(times) * (1 - _LATEST_STRETCHES / _STRETCHES)
    return [_trim(times, start, stop) for start, stop in edges if stop > latest and start > 0]


def _trim(times: Array, start: int, stop: int) -> slice:
    """Without the ordinary clicks that share a window with the burst's first or last ones."""
    low, high = np.quantile(times[start:stop], [0.25, 0.75])
    first = np.searchsorted(times, low - (high - low))
    last = np.searchsorted(times, high + (high - low), "right")
    return slice(max(start, first), min(stop, last))


def _is_one_sitting(users: Array) -> bool:
    """As when someone rates a thousand films. A user who overdoes that is a dominant one."""
    return bool(2 * np.sort(np.bincount(users))[-3:].sum() > len(users))


def _is_news(items: Array, burst: slice) -> bool:
    """Whether a burst goes to few items, or to those whose other clicks are recent."""
    within = items[burst]
    before = items[max(0, burst.start - len(within)) : burst.start]
    if _measure_focus(within) > _TIMES_THE_FOCUS * _measure_focus(before):
        return True
    others, n_items = np.delete(items, burst), items.max() + 1
    counts = np.bincount(others, minlength=n_items)
    lateness = np.bincount(others, np.linspace(0, 1, len(others)), n_items)
    is_new = (counts == 0) & (np.bincount(within, minlength=n_items) >= _LEAST_OF_A_NEW_ITEM)
    recency = np.where(counts > 0, lateness / counts.clip(1), np.where(is_new, 1, 0.5))
    return bool(recency[within].mean() > _LEAST_RECENCY)


def _measure_focus(items: Array) -> float:
    """The chance that two clicks are on the same item."""
    return float(np.square(np.bincount(items) / len(items)).sum())


def _find_last_credible(times: Array) -> int | None:
    """Half a stretch after the point from which clicks only trickle in."""
    if len(times) < _FEWEST_CLICKS:
        return None
    earlier, later = np.quantile(times, [0.4, 0.9])
    if earlier == later:
        return None
    time_a_click = (later - earlier) / (len(times) / 2)
    clicks_after = np.arange(len(times))[::-1]
    unexplained = (times[-1] - times) - _TIMES_SLOWER * time_a_click * clicks_after
    latest = int(len(times) * 0.9)
    end = times[latest + unexplained[latest:].argmax()]
    return int(end + time_a_click * len(times) / _STRETCHES / 2)
