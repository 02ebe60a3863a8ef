"""Estimates the trend's half-life from several periods, each of which is one observation.

It needs no vectors: at each period's start, the items are ranked by their recent clicks until then.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._data.interactions import Interactions
from upl_dist._method import Array, biases
from upl_dist._method.bias_fit import Prior
from upl_dist._method.ranks import fade_hits

PERIODS = 6
_FACTORS = 2.0 ** np.arange(-3, 3.5, 0.5)  # The half-lives that are tried, over the prior's.
_LEAST_VARIANCE = 0.5  # Of the logarithm of a period's best half-life.


class Replay(NamedTuple):
    """The latest periods of a log, the held-out one first."""

    period: biases.Period
    items: Array
    """The ascending ones that can be in a list."""
    prior: Prior
    trust: float
    """What a new account's click counts for."""

    @property
    def half_lives(self) -> Array:
        return np.asarray(self.prior.values[0] * _FACTORS)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a tally."""
        return PERIODS, 1 + len(_FACTORS), len(self.items)

    def tally(self, clicks: Interactions) -> Array:
        """By period, then by item: what returning users clicked, and r for each half-life.

        The r of a period has only the clicks of the one before, or for the oldest of all before.
        So tallies of different users can be added up.
        """
        times, length = np.nan_to_num(clicks.get("time"), nan=-np.inf), self.period.length
        period = np.clip(np.floor((self.period.start - times) / length) + 1, 0, PERIODS).astype(int)
        start = self.period.start - period * length
        is_returning = (biases.find_first_times(clicks) <= start) & (period < PERIODS)
        visit = clicks.user.astype(np.int64) * (PERIODS + 1) + period
        as_in_recall = is_returning * clicks.get("target") / np.bincount(visit)[visit]
        place = np.searchsorted(self.items, clicks.item)
        is_listed = self.items.take(place, mode="clip") == clicks.item
        cells = (period * len(self.items) + place)[is_listed]

        def add_up(weights: Array) -> Array:
            return np.bincount(cells, weights, (PERIODS + 1) * len(self.items)).reshape(
                PERIODS + 1, -1
            )

        trust = np.where(biases.is_established(clicks, self.period), 1, self.trust)
        ages = np.maximum(start + length - times, 0)[is_listed] / biases.DAY
        recent = [add_up(trust[is_listed] * np.exp2(-ages / life))[1:] for life in self.half_lives]
        return np.stack([add_up(as_in_recall[is_listed])[:-1], *recent], axis=1)

    def estimate(self, tally: Array) -> float:
        """The mean of the periods' best half-lives, drawn to the prior as far as they disagree."""
        kept = 0.5 ** (self.period.length / biases.DAY / self.half_lives[:, None])
        recent, best = np.zeros(tally.shape[1:])[1:], []
        for clicked, *latest in tally[::-1]:
            recent = recent * kept + latest
            ranks = np.argsort(np.argsort(-recent, axis=1, kind="stable"), axis=1) + 1
            if (hits := fade_hits(ranks) @ clicked).any():
                best.append(np.log(_FACTORS[np.isclose(hits, hits.max())]).mean())
        if len(best) < 2:
            return float(self.prior.values[0])
        error = max(np.var(best, ddof=1), _LEAST_VARIANCE) / len(best)
        belief = self.prior.spread**2 / (self.prior.spread**2 + error)
        return float(self.prior.values[0] * np.exp(belief * np.mean(best)))
