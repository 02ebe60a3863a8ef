"""Calibration on randomly shown items: a ridge logistic regression of the click on the score.

    logit P(click) = a·score + p·(popularity, trend) + w·(item vector) + b_item + c_user

The item terms add up to one offset for each item. The user's term ranks nothing, and only
keeps keen users from being mistaken for good items.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from upl_dist._method import Array
from upl_dist._method.metrics import measure_concordance_gain

STRENGTHS = (0.0, 0.1, 0.2, 0.4, 0.8)
"""The spread, in logits, that the ridge expects of b and of w's term. At 0 only p is fitted."""
_FOLDS = 5
_USER_SPREAD = 1.0
_LEAST_SLOPE = 0.01


class Rows(NamedTuple):
    user: Array
    item: Array
    score: Array
    """Less the user's mean score, which a pairwise loss leaves to chance."""
    click: Array

    def where(self, kept: Array) -> "Rows":
        return Rows(*(column[kept] for column in self))


@dataclass(frozen=True)
class Fit:
    slope: float
    weights: Array
    """Of the items' features."""
    item_effects: Array
    """b, for the items of the sample."""

    def logits(self, rows: Rows, features: Array) -> Array:
        return np.asarray(
            self.slope * rows.score + (features @ self.weights + self.item_effects)[rows.item]
        )


class Features:
    """What an offset may follow: popularity, any trend and the vector, each of variance 1."""

    def __init__(self, counts: Array, vectors: Array, trend: Array | None = None) -> None:
        self._vectors, biases = vectors, [np.log1p(counts), *([] if trend is None else [trend])]
        self._biases = np.column_stack(
            [(column - column.mean()) / (column.std() or 1) for column in biases]
        )
        self._unclicked = np.array([-column.mean() / (column.std() or 1) for column in biases])
        self.biases = len(biases)
        """How many of the features come before the vector's."""
        self._centre = vectors.mean(axis=0, dtype=float)
        some = vectors[:: len(vectors) // 65_536 + 1]
        self._spread = float(np.sqrt(some.var(axis=0).sum())) or 1

    def of(self, items: Array | slice) -> Array:
        directions = (self._vectors[items] - self._centre) / self._spread
        return np.column_stack([self._biases[items], directions])

    def fit_unclicked(self, weights: Array) -> Array:
        """What gives such an item's offset, as a dot product with its vector and a 1."""
        by_biases, by_vector = weights[: self.biases], weights[self.biases :] / self._spread
        return np.append(by_vector, self._unclicked @ by_biases - self._centre @ by_vector)


def fit(rows: Rows, features: Array, strength: float, biases: int = 1) -> Fit:
    """`features` has a row for each item of the sample, which `rows.item` counts."""
    rows = rows._replace(user=np.unique(rows.user, return_inverse=True)[1])
    (items, width), users = features.shape, int(rows.user.max()) + 1
    size, rate = rows.score.std() or 1, rows.click.mean()
    score, ends = rows.score / size, np.cumsum([1, 1, width, items])
    spread = np.concatenate(
        [
            [10, 10, *[1] * biases],
            np.full(width - biases + items, strength),
            np.full(users, _USER_SPREAD),
        ]
    )
    seen = np.bincount(rows.item, minlength=items)
    reach = [[len(score)] * 2, seen @ features**2, seen, np.bincount(rows.user)]
    # In units of each parameter's own uncertainty, the search takes few steps.
    unit = spread / np.sqrt(1 + spread**2 * rate * (1 - rate) * np.concatenate(reach))
    ridge = np.divide(unit, spread, out=np.ones_like(unit), where=spread > 0) ** 2
    base = np.log((rate + 1e-6) / (1 - rate + 1e-6))

    def loss_and_gradient(free: Array) -> tuple[float, Array]:
        a, mean, w, b, c = np.split(free * unit, ends)
        logits = base + mean + a * score + (features @ w + b)[rows.item] + c[rows.user]
        error = expit(logits) - rows.click
        by_item = np.bincount(rows.item, error, items)
        slopes = (
            [error @ score, error.sum()],
            by_item @ features,
            by_item,
            np.bincount(rows.user, error),
        )
        loss = _log_loss(logits, rows.click).sum() + ridge @ free**2 / 2
        return loss, np.concatenate(slopes) * unit + ridge * free

    least = np.full(len(unit), -np.inf)
    least[0] = _LEAST_SLOPE / unit[0]  # A calibrated model never turns a user's tastes round.
    best = minimize(
        loss_and_gradient,
        least.clip(0),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(least),
        options={"ftol": 1e-7, "maxiter": 200},
    )
    a, _, w, b, _ = np.split(best.x * unit, ends)
    return Fit(float(a[0] / size), w, b)


class Choice(NamedTuple):
    strength: float
    before: float
    """The plain model's AUC on held-out rows."""
    gain: float
    error: float
    """The gain's standard error."""


def choose(rows: Rows, features: Array, rng: np.random.Generator, biases: int = 1) -> Choice:
    """Hold out each fifth of the users in turn, and take the strength that predicts them best."""
    fold = (rng.permutation(rows.user.max() + 1) % _FOLDS)[rows.user]
    logits = np.zeros((len(STRENGTHS), len(fold)))
    losses = np.zeros((len(STRENGTHS), _FOLDS))
    for held_fold in range(_FOLDS):
        rest, held = rows.where(fold != held_fold), rows.where(fold == held_fold)
        for number, strength in enumerate(STRENGTHS):
            found = fit(rest, features, strength, biases).logits(held, features)
            logits[number, fold == held_fold], losses[number, held_fold] = (
                found,
                _fit_user_effects(found, held),
            )
    # The gain would be flattered if a fold were measured at a strength that it helped to choose.
    by_others = np.argmin(losses.sum(axis=1, keepdims=True) - losses, axis=0)
    after = logits[by_others[fold], np.arange(len(fold))]
    measured = measure_concordance_gain(rows.user, fold, rows.click, rows.score, after)
    return Choice(STRENGTHS[int(losses.sum(axis=1).argmin())], *measured)


def _log_loss(logits: Array, click: Array) -> Array:
    return np.asarray(np.logaddexp(0, logits) - click * logits)


def _fit_user_effects(logits: Array, rows: Rows) -> float:
    """The loss once the mean and each user's own term have been fitted, by Newton's method."""
    mean, user_effects = 0.0, np.zeros(rows.user.max() + 1)
    for _ in range(12):
        chance = expit(logits + mean + user_effects[rows.user])
        mean -= np.clip((chance - rows.click).sum() / (chance @ (1 - chance) + 1e-9), -2, 2)
        chance = expit(logits + mean + user_effects[rows.user])
        slope = np.bincount(rows.user, chance - rows.click) + user_effects / _USER_SPREAD**2
        curve = np.bincount(rows.user, chance * (1 - chance)) + 1 / _USER_SPREAD**2
        user_effects -= np.clip(slope / curve, -1, 1)
    loss = _log_loss(logits + mean + user_effects[rows.user], rows.click).sum()
    return float(loss + user_effects @ user_effects / _USER_SPREAD**2 / 2)


def measure_popularity_lean(counts: Array, items: Array) -> tuple[float, float]:
    """Where a sample's items lie from even (0) to the clicks' (1), and a standard error."""
    popularity = np.log1p(counts)
    span = popularity @ counts / counts.sum() - popularity.mean()
    if span < 1e-9:
        return 0.0, 0.0
    lean = (popularity[items].mean() - popularity.mean()) / span
    return float(lean), float(popularity.std() / span / np.sqrt(len(items)))
