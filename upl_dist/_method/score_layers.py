"""What is laid over trained vectors, in order: biases, the newcomers' list and a calibration.

Each changes both users and items, so that the score is still their dot product. A direction is a
unit vector. Training keeps an axis free for each, so setting it takes nothing from what was learnt.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array


class BiasLayer(NamedTuple):
    """Along one direction, an item's coordinate becomes its bias and a user's 1 - debias.

    In a model of format 1 the trend may have a direction of its own. Popularity then fades by
    (1 - debias)².
    """

    direction: Array
    debias: float = 0
    trend_direction: Array | None = None

    def apply_to_items(self, vectors: Array, biases: Array | float) -> Array:
        if self.trend_direction is not None:  # Such a model gives it only items without clicks.
            vectors = _set_coordinate(vectors, self.trend_direction, 0)
        return _set_coordinate(vectors, self.direction, biases)

    def apply_to_users(self, vectors: Array) -> Array:
        kept = 1 - self.debias
        if self.trend_direction is None:
            return _set_coordinate(vectors, self.direction, kept)
        vectors = _set_coordinate(vectors, self.direction, kept**2)
        return _set_coordinate(vectors, self.trend_direction, kept)


class NewcomerLayer(NamedTuple):
    """Along another, an item has its score for newcomers. They see only that, and others never."""

    direction: Array

    def apply_to_items(self, vectors: Array, scores: Array | float) -> Array:
        return _set_coordinate(vectors, self.direction, scores)

    def apply_to_users(self, vectors: Array, is_newcomer: Array | bool) -> Array:
        others = _set_coordinate(vectors, self.direction, 0)
        return np.where(np.asarray(is_newcomer)[..., None], self.direction.astype("f"), others)


class CalibrationLayer(NamedTuple):
    """Items are scaled and get their offset as one more coordinate, where users get a 1."""

    slope: float

    def apply_to_items(self, vectors: Array, offsets: Array) -> Array:
        return np.column_stack([self.slope * vectors, offsets]).astype(np.float32)

    def apply_to_users(self, vectors: Array) -> Array:
        return np.concatenate([vectors, np.ones_like(vectors[..., :1])], axis=-1)


def _set_coordinate(vectors: Array, direction: Array, value: Array | float) -> Array:
    change = value - (vectors * direction).sum(axis=-1)
    return np.asarray(vectors + change[..., None] * direction, np.float32)
