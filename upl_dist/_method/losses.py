"""The loss of one (u, i, j, weight) row, written once for TensorFlow and for NumPy."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from upl_dist._method import Array
from upl_dist._method.weights import Method

Loss = Literal["pairwise", "softmax", "squared", "log", "likelihood"]


def softplus(xp: Any, x: Any) -> Any:
    return np.logaddexp(0, x) if xp is np else xp.softplus(x)


@dataclass(frozen=True)
class Objective:
    loss: Loss
    l2: float
    scale: float = 1.0
    """Multiplies every loss, so that `l2` means the same whatever the size of the weights."""
    floor: float = -math.inf
    """Clipped UBPR's -β."""
    biases: bool = False
    """Whether the last coordinate is an item bias, and the one before it a user bias."""
    length: float = 0.0
    """If set, every vector is held at this length, which makes a score a cosine over 1/length²."""
    exposure_floor: float = 0.0
    """If set, the softmax has log θ in the score instead of 1/θ in the weight.

    No θ counts as less than this, since that of an item without clicks may be 0.
    """

    def compute_exposure(self, xp: Any, theta: Any) -> Any:
        """What multiplies an item's e^score, and the weight of a click on it."""
        return xp.maximum(theta, self.exposure_floor) if self.exposure_floor else theta * 0 + 1

    def row_loss(self, xp: Any, s_i: Any, s_j: Any, weight: Any, item_i: Any, item_j: Any) -> Any:
        """`xp` is numpy or tf.math; `item_i` and `item_j` are rows of `item_constants`.

        The softmax loss needs many j at once, and is in `shared_loss`.
        """
        if self.loss == "pairwise":
            return self.scale * xp.maximum(weight * softplus(xp, s_j - s_i), self.floor)
        if self.loss == "likelihood":
            # A cell is clicked with odds θp / (1 - θp), and the sample holds one unclicked cell
            # in `weight`. Fitting the odds within the sample keeps every gradient under 1.
            def odds(s: Any, theta: Any) -> Any:
                return weight * theta / (xp.exp(-xp.minimum(xp.maximum(s, -30), 30)) + (1 - theta))

            clicked, unclicked = odds(s_i, item_i[..., 2]), odds(s_j, item_j[..., 2])
            return self.scale * (xp.log1p(1 / clicked) + xp.log1p(unclicked))

        def delta_0(s: Any) -> Any:
            """The loss for label 0. That for label 1 is its mirror image."""
            return softplus(xp, s) if self.loss == "log" else xp.exp(-2 * softplus(xp, -s))

        clicked = item_i[..., 0] * delta_0(-s_i) + item_i[..., 1] * delta_0(s_i)
        return self.scale * (clicked + weight * delta_0(s_j))

    def coordinates(self, dim: int) -> Array:
        """Four rows: which coordinates of a user learn, their penalty, and the same for items.

        A bias sits opposite a coordinate that is fixed at 1, so a score stays a dot product.
        """
        table = np.array([1, self.l2, 1, self.l2], np.float32)[:, None].repeat(dim, axis=1)
        if self.biases:
            table[:, -1] = 0, 0, 1, 0
            table[:, -2] = 1, 0, 0, 0
        return table


def tabulate_item_constants(method: Method, theta: Array) -> Array:
    """For each item: the multipliers of δ1 and δ0 when it is clicked, and θ."""
    constants = np.zeros((len(theta), 3), np.float32)
    constants[:, 2] = theta
    if method.click:
        constants[:, 0], constants[:, 1] = method.click(np.where(theta > 0, theta, 1))
    return constants


def scale_per_click(constants: Array, counts: Array) -> float:
    """The scale of a pointwise loss at which the average click weighs 1."""
    return float(counts.sum() / (constants[:, 0] @ counts))
