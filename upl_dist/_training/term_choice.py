"""Lets held-out clicks choose the strengths of popularity and the trend, and the half-life."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from upl_dist._config import Config
from upl_dist._errors import UplError
from upl_dist._method import Array, terms
from upl_dist._method.weights import METHODS
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import Terms
from upl_dist._training.cluster.team import Team
from upl_dist._training.item_terms import direction_for, recent_clicks
from upl_dist._training.recall_estimate import FEWEST_USERS, RecallEstimate, promise_of
from upl_dist._training.state.tables import Tables

_STRENGTHS = tuple(2.0**power for power in range(-5, 5))
_HALF_LIVES = (1, 4, 0.25, 16)  # In the usual one, a quarter of the held-out period.
_STANDARD_ERRORS = 2


class _Point(NamedTuple):
    popularity: float
    trend: float
    half_life: float | None


def require_times_for_a_trend(prepared: Prepared, config: Config) -> None:
    if config.train.trend not in (None, 0, "auto") and not prepared.period:
        raise UplError(
            "train.trend needs times, and the run was prepared without. Prepare it with "
            "split.by=time, or set train.trend=0."
        )


def choose_terms(prepared: Prepared, config: Config, tables: Tables, team: Team) -> Terms | None:
    """Every worker must call it. None if there can be no terms."""
    settings, period = config.train, prepared.period
    given = settings.popularity, settings.trend if period else 0
    if settings.ranker != "mf" or given == (0, 0):
        return None
    # Unasked, a debiaser only finds out what it forgoes.
    held_back = METHODS[config.method].debiases
    applied = not held_back or any(given)
    free = [own == "auto" or (own is None and not (held_back and applied)) for own in given]
    half_lives = [settings.half_life if period else None]
    if period and not settings.half_life:
        half_lives = [period.usual_half_life * factor for factor in _HALF_LIVES]
    a, b = (0 if isinstance(own, str | None) else own for own in given)
    fixed = _Point(a, b, half_lives[0])
    search = _Search(prepared, tables, team, config.seed, half_lives)
    if search.estimate.users < FEWEST_USERS:
        return Terms(**fixed._asdict(), applied=applied)
    best = search.best(fixed, *free)
    recalls = search.estimate.means(search.by_user([fixed._replace(popularity=0, trend=0), best]))
    return Terms(**best._asdict(), applied=applied, recalls=tuple(recalls.tolist()))


class _Search:
    def __init__(
        self,
        prepared: Prepared,
        tables: Tables,
        team: Team,
        seed: int,
        half_lives: list[float | None],
    ) -> None:
        counts = prepared.counts
        self.estimate = RecallEstimate(prepared, tables, team, promise_of(prepared, team), seed)
        items = self.estimate.items
        self._popularity = terms.popularity(counts[items])
        self._trends = {
            own: terms.trend(counts, recent_clicks(prepared, team, own))[items] if own else 0
            for own in half_lives
        }
        self._direction = direction_for(prepared, tables.layout, team)
        self._found: dict[_Point, Array] = {}

    def best(self, fixed: _Point, free_popularity: bool, free_trend: bool) -> _Point:
        """A free term comes in, and the half-life leaves the usual one, only with a clear gain."""
        free = {"popularity"} if free_popularity else set()
        free |= {"trend"} if free_trend else set()
        singles = [
            self._climb([fixed._replace(**{name: own}) for own in _STRENGTHS], {name})
            for name in sorted(free)
        ]
        best = self._if_clear(self._top(singles), fixed) if singles else fixed
        if len(singles) == 2:
            together = [fixed._replace(popularity=own, trend=own) for own in _STRENGTHS]
            mixed = [singles[1]._replace(popularity=own) for own in _STRENGTHS]
            best = self._if_clear(self._climb(together + mixed, free), best)
        start = best if best.trend or not free_trend else best._replace(trend=singles[-1].trend)
        others = [self._climb([start._replace(half_life=own)], free) for own in self._trends]
        return self._if_clear(self._top(others), best) if len(others) > 1 else best

    def by_user(self, points: list[_Point]) -> Array:
        new = [point for point in dict.fromkeys(points) if point not in self._found]
        for direction in (None, self._direction):  # Without terms, the vectors stay whole.
            if own := [p for p in new if (direction is None) == (not (p.popularity or p.trend))]:
                offsets = [a * self._popularity + b * self._trends[life] for a, b, life in own]
                self._found |= zip(own, self.estimate.by_user(offsets, direction), strict=True)
        return np.array([self._found[point] for point in points])

    def _top(self, points: list[_Point]) -> _Point:
        return points[int(self.estimate.means(self.by_user(points)).argmax())]

    def _climb(self, starts: list[_Point], moving: set[str]) -> _Point:
        """From the best of them, to the best neighbour for as long as there is a better one."""
        here, last = self._top(starts), None
        while here != last:
            here, last = self._top([here, *self._around(here, moving)]), here
        return here

    def _around(self, point: _Point, moving: set[str]) -> Iterable[_Point]:
        a, b, life = point
        for step in (0.5, -0.5):
            next_a = _moved(a, step) if "popularity" in moving else a
            next_b = _moved(b, step) if "trend" in moving else b
            yield from (_Point(*own, life) for own in ((next_a, b), (a, next_b), (next_a, next_b)))

    def _if_clear(self, point: _Point, otherwise: _Point) -> _Point:
        gain = self.estimate.gain(*self.by_user([otherwise, point]))
        return point if gain.mean > _STANDARD_ERRORS * gain.error else otherwise


def _moved(strength: float, octaves: float) -> float:
    """Along a grid of half octaves, so that a point that is met again is known."""
    if strength <= 0:
        return strength
    moved = 2 ** (round(2 * (np.log2(strength) + octaves)) / 2)
    return float(np.clip(moved, _STRENGTHS[0], _STRENGTHS[-1]))
