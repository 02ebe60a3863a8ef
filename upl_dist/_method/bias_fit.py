"""Estimates the strengths of the biases.

It fits a model of a user's next click among their best few dozen items: its chance is in proportion
to e^(sharpness · score). A fit to the whole catalogue would be decided by items that no list holds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from upl_dist._method import Array

_COMPETING = 60
_SHARPNESS_SPREAD = 0.7  # Of its logarithm, before the evidence.
_FARTHEST = 5  # How many e-folds from its prior an estimate may be.


class Candidates(NamedTuple):
    """Users' best few hundred items. Each array has a row a user, and a column a candidate."""

    items: Array
    """With -1 where a user has no more."""
    products: Array
    """u·v."""
    clicks: Array
    """The weight of the user's held-out click on it, or 0."""

    def count_observations(self, share_a_period: bool) -> float:
        """How many independent clicks the held-out ones are worth, by Kish's effective size.

        All users of one period share its few hits, so there each hit counts as one observation.
        """
        sums = [self.clicks.sum(axis=1)]
        if share_a_period:
            is_clicked = self.clicks > 0
            sums.append(np.bincount(self.items[is_clicked], self.clicks[is_clicked]))
        return min(float(part.sum() ** 2 / max(part @ part, 1e-30)) for part in sums)

    def take_best(self, biases: Array) -> "Candidates":
        """Those that compete for a list, with these biases of the items."""
        order = np.argsort(-self.bar_absent(self.products + biases[self.items]), axis=1)
        return Candidates(*(np.take_along_axis(part, order[:, :_COMPETING], 1) for part in self))

    def bar_absent(self, scores: Array) -> Array:
        return np.where(self.items >= 0, scores, -np.inf)


class Prior(NamedTuple):
    """What is believed of some positive numbers before the evidence."""

    values: Array
    spread: float
    """The standard deviation of their logarithms."""


class Fit(NamedTuple):
    strengths: Array
    sharpness: float


def fit_strengths(
    candidates: Candidates, biases: Sequence[Array], prior: Prior, observations: float
) -> Fit:
    """The most probable strengths of the `biases`, each of which has a value for each item."""
    clicked = Candidates(*(part[candidates.clicks.any(axis=1)] for part in candidates))
    if not len(clicked.items):
        return Fit(prior.values, 1)
    terms = np.array([clicked.products, *(bias[clicked.items] for bias in biases)], float)
    shares = clicked.clicks / clicked.clicks.sum(dtype=float)
    by_user, observed = shares.sum(axis=1), np.tensordot(terms, shares)
    centre = np.log([1, *prior.values])
    spreads = np.array([_SHARPNESS_SPREAD, *[prior.spread] * len(biases)])

    def measure_surprise(logs: Array) -> tuple[float, Array]:
        """The negative log posterior and its gradient, by the logs of sharpness and strengths."""
        factors = np.exp(logs[0] + np.r_[0, logs[1:]])
        scores = clicked.bar_absent(np.tensordot(factors, terms, 1))
        totals = logsumexp(scores, axis=1)
        expected = np.tensordot(terms, np.exp(scores - totals[:, None]) * by_user[:, None])
        by_factor = observations * factors * (expected - observed)
        distances = (logs - centre) / spreads
        surprise = observations * (by_user @ totals - factors @ observed)
        gradient = np.r_[by_factor.sum(), by_factor[1:]] + distances / spreads
        return surprise + distances @ distances / 2, gradient

    bounds = np.c_[centre - _FARTHEST, centre + _FARTHEST]
    logs = minimize(measure_surprise, centre, jac=True, bounds=bounds, tol=1e-7).x
    return Fit(np.exp(logs[1:]), float(np.exp(logs[0])))


def round_estimate(value: float) -> float:
    """To three digits, so that the order in which workers add numbers up does not show."""
    return float(f"{value:.3g}")
