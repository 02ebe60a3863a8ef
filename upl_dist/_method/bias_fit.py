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

_COMPETING, _HITS = 60, 20
_SHARPNESS_SPREAD = 0.7  # Of its logarithm, before the evidence.
_KNEE, _FARTHEST = 0.7, 5  # In e-folds from the prior.


def list_hits(biases: Array) -> Array:
    """The list that the biases alone would make."""
    return np.argsort(-biases, kind="stable")[:_HITS]


class Candidates(NamedTuple):
    """Users' best few hundred items and the hits, with a row for each user in each array.

    Where the vectors are mostly noise they hide the hits, and only clicks on those can show it.
    """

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
        scores = self.products + biases[self.items]
        scores[np.isin(self.items, list_hits(biases))] = np.inf
        order = np.argsort(-self.bar_absent(scores), axis=1)
        return Candidates(*(np.take_along_axis(part, order[:, :_COMPETING], 1) for part in self))

    def bar_absent(self, scores: Array) -> Array:
        return np.where(self.items >= 0, scores, -np.inf)


class Prior(NamedTuple):
    """What is believed of some positive numbers before the evidence."""

    values: Array
    spread: float
    """The standard deviation of their logarithms, but for a heavy tail."""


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
        surprise = observations * (by_user @ totals - factors @ observed)
        # Like a normal prior nearby. Far away it grows in a line, so that clear evidence wins.
        reach = np.hypot(1, (logs - centre) / _KNEE)
        surprise += np.sum((_KNEE / spreads) ** 2 * reach)
        by_prior = (logs - centre) / spreads**2 / reach
        return surprise, np.r_[by_factor.sum(), by_factor[1:]] + by_prior

    bounds = np.c_[centre - _FARTHEST, centre + _FARTHEST]
    # Weak biases have next to no gradient, so it also starts from vectors that are mostly noise.
    starts = centre, centre + np.r_[-2, [3] * len(biases)]
    fits = (
        minimize(measure_surprise, start, jac=True, bounds=bounds, tol=1e-9) for start in starts
    )
    logs = min(fits, key=lambda fit: fit.fun).x
    return Fit(np.exp(logs[1:]), float(np.exp(logs[0])))


def round_estimate(value: float) -> float:
    """To three digits, so that the order in which workers add numbers up does not show."""
    return float(f"{value:.3g}")
