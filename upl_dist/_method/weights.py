"""The weight that each method gives to a pair."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from upl_dist._method import Array, Floats


def upl_weight(theta_i: ArrayLike, theta_j: ArrayLike, gamma_j: ArrayLike) -> Floats:
    """The UPL weight of a clicked item i against an unclicked item j.

    It is (1 - γ_j) / (θ_i · (1 - θ_j γ_j)): the inverse of i's exposure, times the chance that
    j went unclicked because it is irrelevant rather than unseen.

    Args:
        theta_i: The propensity of the clicked item, in (0, 1].
        theta_j: The propensity of the unclicked item, in [0, 1].
        gamma_j: The chance that the unclicked item is relevant to the user, in [0, 1].

    Returns:
        float64 weights, in the shape to which the three arguments broadcast.

    >>> float(upl_weight(theta_i=0.25, theta_j=0.5, gamma_j=0.4).round(6))
    3.0
    """
    gamma = np.asarray(gamma_j, float)
    unclicked = 1 - np.asarray(theta_j, float) * gamma
    # At θ_j = 1 the ratio is 1 for every γ, so that is its limit at 0/0 too.
    irrelevant = np.divide(1 - gamma, unclicked, out=np.ones_like(unclicked), where=unclicked > 0)
    return irrelevant / np.asarray(theta_i, float)


@dataclass(frozen=True)
class Triples:
    """What a weight may depend on, one entry for each (u, i, j)."""

    theta_i: Floats
    theta_j: Floats
    gamma_j: Floats
    clicked_j: NDArray[np.bool_]
    noclick_j: Floats
    """θ_j^noclick."""
    cells: Floats
    """How many of the user's cells one draw of j stands for, for each click."""
    w: float
    """WMF's weight of an unclicked cell."""


@dataclass(frozen=True)
class Method:
    """An estimator. Its `weight` is what the pair shards store."""

    weight: Callable[[Triples], Floats]
    """Multiplies the pair's loss or, for a pointwise method, δ0 of the unclicked cell (u, j)."""
    click: Callable[[Floats], tuple[Floats | float, Floats | float]] | None = None
    """Makes a method pointwise: the multipliers of δ1 and δ0 in the clicked cell, given θ_i."""
    needs_theta: bool = True
    """Whether `weight` does. In a large catalogue each θ is a cache miss."""
    needs_gamma: bool = False
    keeps_clicked_j: bool = False
    clipped: bool = False
    click_weight: Callable[[Floats, Array], Floats] | None = None
    """The factor of `weight` that some clicked items have, given every item's θ.

    Only a method that has one can share negatives, for which the trainer works out the rest.
    """
    debiases: bool = True


def _ubpr_weight(t: Triples) -> Floats:
    inverse_j = np.divide(1, t.theta_j, out=np.zeros_like(t.theta_j), where=t.clicked_j)
    return (1 - inverse_j) / t.theta_i


METHODS = {
    "upl": Method(
        lambda t: upl_weight(t.theta_i, t.theta_j, t.gamma_j),
        needs_gamma=True,
        click_weight=lambda theta, items: 1 / theta.take(items),
    ),
    "bpr": Method(
        lambda t: np.ones_like(t.theta_i),
        debiases=False,
        click_weight=lambda theta, items: np.ones(len(items), theta.dtype),
    ),
    "ubpr": Method(_ubpr_weight, keeps_clicked_j=True, clipped=True),
    "ubpr_nclip": Method(_ubpr_weight, keeps_clicked_j=True),
    "wmf": Method(lambda t: t.cells * t.w, click=lambda theta: (1, 0), debiases=False),
    "relmf": Method(
        lambda t: t.cells, click=lambda theta: (1 / theta, 1 - 1 / theta), needs_theta=False
    ),
    "mfdu": Method(lambda t: t.cells / t.noclick_j, click=lambda theta: (1 / theta, 0)),
}
