"""Predicts an item's vector from its features, by a ridge regression that the workers fit together.

    minimise Σ w_i ‖v_i − mean − x_i·W‖² + λ‖W‖²,    w_i = min(clicks of i, 20)

Conjugate gradients need only sums over each worker's own items.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from upl_dist._method import Array
from upl_dist._method.rankers import scale_to_length

MOST_CLICKS = 20
LEAST_EXPLAINED = 0.01  # Features that predict less are noise.
_RIDGES = np.array([0.25, 1, 4, 16, 64], np.float32)  # In the weight of an average item.
_PROBED = 8  # So many coordinates of the vectors choose among those.
_HELD_OUT = 5  # One item in so many judges that.

Total = Callable[[Array], Array]
"""The sum over the workers."""


class Predictor(NamedTuple):
    mean: Array
    weights: Array
    explained: float = 0
    """The share of the vectors' variance that it predicts, for items that it has not seen."""
    length: float = 0
    """That of every prediction, if any. Among cosines, an unsure one would never come first."""

    def __call__(self, features: sparse.csr_matrix) -> Array:
        predicted: Array = features @ self.weights
        predicted += self.mean
        if self.length:
            described = np.diff(features.indptr) > 0
            predicted[described] = scale_to_length(self.length, predicted[described])
        return predicted

    def times(self, scale: float) -> "Predictor":
        mean, weights = (part * np.float32(scale) for part in self[:2])
        return self._replace(mean=mean, weights=weights, length=self.length * scale)


class Regression:
    def __init__(
        self, features: sparse.csr_matrix, clicks: Array, total: Total, steps: int
    ) -> None:
        self._features, self._total, self._steps = features, total, steps
        self._weights = np.minimum(clicks, MOST_CLICKS).astype(np.float32)[:, None]
        self._held_out_weights = self._weights * (np.arange(len(clicks)) % _HELD_OUT == 1)[:, None]
        self._mass, items = total(np.array([self._weights.sum(dtype=float), len(clicks)]))
        self._ridges = _RIDGES * np.float32(self._mass / max(1, items))
        squares = features.copy()
        squares.data **= 2
        self._diagonal = total(squares.T @ self._weights)

    def fit(self, vectors: Array) -> Predictor:
        mean = (self._total(self._weights[:, 0] @ vectors) / max(1, self._mass)).astype(np.float32)
        centred = vectors - mean
        probed = centred[:, :_PROBED]
        targets, ridges = np.tile(probed, len(_RIDGES)), np.repeat(self._ridges, probed.shape[1])
        tried = self._solve(targets, self._weights - self._held_out_weights, ridges)
        errors = self._held_out_weights[:, 0] @ np.c_[targets - self._features @ tried, probed] ** 2
        *errors, variance = self._total(errors).reshape(len(_RIDGES) + 1, -1).sum(axis=1)
        best = int(np.argmin(errors))
        weights = self._solve(centred, self._weights, self._ridges[best])
        return Predictor(mean, weights, float(1 - errors[best] / variance) if variance else 0)

    def _solve(self, targets: Array, weights: Array, ridge: Array) -> Array:
        """A regression for each column of the targets, preconditioned by the diagonal."""
        features, scale = self._features, 1 / (self._diagonal + ridge)
        residual = self._total(features.T @ (weights * targets))
        solution, direction = np.zeros_like(residual), scale * residual
        size = _dots(residual, direction)
        for _ in range(self._steps):
            image = self._total(features.T @ (weights * (features @ direction)))
            image += ridge * direction
            step = size / _dots(direction, image)
            solution += step * direction
            residual -= step * image
            scaled = scale * residual
            size, before = _dots(residual, scaled), size
            direction *= size / before
            direction += scaled
        return solution


def shrink_toward(vectors: Array, predicted: Array, clicks: Array, shrinkage: float) -> Array:
    """Toward the prediction by k / (k + n), which is all the way for an item without clicks."""
    share = np.where(clicks, shrinkage / (shrinkage + np.maximum(clicks, 1)), 1).astype(np.float32)
    return np.asarray(vectors + share[:, None] * (predicted - vectors))


def _dots(left: Array, right: Array) -> Array:
    """Never 0, so that a column that has converged stays where it is."""
    return np.asarray(np.maximum(np.einsum("fd,fd->d", left, right), np.float32(1e-20)))
