"""Lets held-out clicks choose the strengths of the biases, the trend's half-life, and debias."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._config import Config, resolved
from upl_dist._config.schema import find_obstacle_to_dial
from upl_dist._method import Array, biases
from upl_dist._method.ranks import ScoredItems
from upl_dist._method.score_layers import BiasLayer
from upl_dist._method.weights import METHODS
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.item_biases import (
    count_recent_clicks,
    order_likeliest_first,
)
from upl_dist._training.selection.held_out import FEWEST_USERS, HeldOutRanks
from upl_dist._training.state.tables import Tables

_STRENGTHS = tuple(2.0**power for power in range(-5, 5))
_STANDARD_ERRORS = 2
_DIAL = [step / 20 for step in range(21)]
_RECALL_KEPT = 0.95


class _Point(NamedTuple):
    popularity: float
    trend: float
    half_life: float | None

    def scale(self, popularity: float, trend: float) -> "_Point":
        return self._replace(popularity=popularity * self.popularity, trend=trend * self.trend)


def check_given_strengths(prepared: Prepared, config: Config) -> None:
    if config.train.trend not in (None, 0, "auto") and not prepared.period:
        raise UplError(
            "train.trend needs times, and the run was prepared without. Prepare it with "
            "split.by=time, or set train.trend=0."
        )
    if config.train.dim == 1 and (config.train.popularity or config.train.trend):
        raise UplError("A bias takes a coordinate of its own. Set train.dim to 2 or more.")


def choose_bias_strengths(
    prepared: Prepared, config: Config, tables: Tables, group: ProcessGroup
) -> BiasStrengths | None:
    """Every worker must call it. None if there can be no biases."""
    settings, period = config.train, prepared.period
    given: tuple[float | str | None, ...] = settings.popularity, settings.trend if period else 0
    if settings.ranker != "mf" or settings.dim == 1 or given == (0, 0):
        return None
    debiases, has_dial = METHODS[config.method].debiases, not find_obstacle_to_dial(config)
    if has_dial and all(value in (None, "auto", 0) for value in given):  # Unset is auto, then.
        given = tuple(None if value == "auto" else value for value in given)
    searches_unset = not (debiases and any(given))
    free = [value == "auto" or (value is None and searches_unset) for value in given]
    half_lives = [settings.half_life if period else None]
    if period and not settings.half_life:
        half_lives = [*period.list_half_lives()]
    a, b = (0 if isinstance(value, str | None) else value for value in given)
    fixed = _Point(a, b, half_lives[0])
    search = _Search(prepared, tables, group, config.seed, half_lives)
    best, recalls = fixed, None
    if search.held_out.users >= FEWEST_USERS:
        best = search.find_best(fixed, *free)
        recalls = search.measure_recalls(best)
    strengths = BiasStrengths(
        **best._asdict(), applied=resolved.applies_biases(config, bool(period)), recalls=recalls
    ).assign_axes(resolved.list_reserved_coordinates(config, bool(period)), settings.dim)
    if not has_dial:
        debias = None
    elif not isinstance(settings.debias, str):
        debias = settings.debias
    elif recalls and not any(given):
        debias = search.find_most_debiasing(best, strengths.layer)
    else:  # Strengths that were asked for are served in full.
        debias = 0
    return strengths.model_copy(update={"debias": debias})


class _Search:
    def __init__(
        self,
        prepared: Prepared,
        tables: Tables,
        group: ProcessGroup,
        seed: int,
        half_lives: list[float | None],
    ) -> None:
        # A large catalogue has few hits, so that with fewer users no gain would be clear.
        self.held_out = HeldOutRanks(prepared, tables, group, seed, at_any_cost=True)
        counts, self._layout = prepared.counts, tables.layout
        self._order = order_likeliest_first(prepared, group)
        self._popularity = biases.popularity(counts).astype(np.float32)
        self._trends = {
            life: biases.trend(counts, count_recent_clicks(prepared, group, life)).astype("f")
            if life
            else np.zeros_like(self._popularity)
            for life in half_lives
        }
        self._ranks: dict[_Point, Array] = {}

    def find_best(self, fixed: _Point, free_popularity: bool, free_trend: bool) -> _Point:
        """A free bias comes in, and the half-life leaves the usual one, only with a clear gain."""
        free = {"popularity"} if free_popularity else set()
        free |= {"trend"} if free_trend else set()
        singles = [
            self._climb([fixed._replace(**{name: strength}) for strength in _STRENGTHS], {name})
            for name in sorted(free)
        ]
        best = self._prefer_if_clear(self._take_best(singles), fixed) if singles else fixed
        if len(singles) == 2:
            together = [
                fixed._replace(popularity=strength, trend=strength) for strength in _STRENGTHS
            ]
            mixed = [singles[1]._replace(popularity=strength) for strength in _STRENGTHS]
            best = self._prefer_if_clear(self._climb(together + mixed, free), best)
        start = best if best.trend or not free_trend else best._replace(trend=singles[-1].trend)
        others = [self._climb([start._replace(half_life=life)], free) for life in self._trends]
        return self._prefer_if_clear(self._take_best(others), best) if len(others) > 1 else best

    def find_most_debiasing(self, best: _Point, layer: BiasLayer | None) -> float:
        """The furthest that the dial can be turned before it costs too much recall."""
        if not layer:
            return 1
        points = [best.scale(*layer._replace(debias=debias).shares) for debias in _DIAL]
        recalls = self.held_out.measure_recall(self._rank_anew(points))
        affordable = np.minimum.accumulate(recalls >= _RECALL_KEPT * recalls[0])
        return _DIAL[np.count_nonzero(affordable) - 1]

    def measure_recalls(self, point: _Point) -> tuple[float, float]:
        """Without biases and with these, as `upl evaluate` has them for returning users."""
        ranks = self._rank([point.scale(0, 0), point])
        before, after = self.held_out.measure_recall(ranks, as_in_a_test=False).tolist()
        return before, after

    def _rank(self, points: list[_Point]) -> Array:
        if new := [point for point in dict.fromkeys(points) if point not in self._ranks]:
            self._ranks |= zip(new, self._rank_anew(new), strict=True)
        return np.array([self._ranks[point] for point in points])

    def _rank_anew(self, points: list[_Point]) -> Array:
        def score_items(items: Array) -> ScoredItems:
            vectors, popularity = self._layout.fetch(items), self._popularity[items]
            offsets = [a * popularity + b * self._trends[life][items] for a, b, life in points]
            return ScoredItems(vectors, np.array(offsets, np.float32))

        return self.held_out.rank(score_items, self._order)

    def _take_best(self, points: list[_Point]) -> _Point:
        recalls = self.held_out.average(self.held_out.smooth_recall(self._rank(points)))
        return points[int(recalls.argmax())]

    def _climb(self, starts: list[_Point], moving: set[str]) -> _Point:
        """From the best of them, to the best neighbour for as long as there is a better one."""
        here, last = self._take_best(starts), None
        while here != last:
            here, last = self._take_best([here, *self._list_neighbours(here, moving)]), here
        return here

    def _list_neighbours(self, point: _Point, moving: set[str]) -> Iterable[_Point]:
        a, b, life = point
        for step in (0.5, -0.5):
            next_a = _move(a, step) if "popularity" in moving else a
            next_b = _move(b, step) if "trend" in moving else b
            yield from (
                _Point(*pair, life) for pair in ((next_a, b), (a, next_b), (next_a, next_b))
            )

    def _prefer_if_clear(self, point: _Point, otherwise: _Point) -> _Point:
        gain = self.held_out.measure_gain(*self._rank([otherwise, point]))
        return point if gain.mean > _STANDARD_ERRORS * gain.error else otherwise


def _move(strength: float, octaves: float) -> float:
    """Along a grid of half octaves, so that a point that is met again is known."""
    if strength <= 0:
        return strength
    moved = 2 ** (round(2 * (np.log2(strength) + octaves)) / 2)
    return float(np.clip(moved, _STRENGTHS[0], _STRENGTHS[-1]))
