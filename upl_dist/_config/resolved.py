"""What the settings come to on a given log."""

from upl_dist._config.schema import Config
from upl_dist._method import Array
from upl_dist._method.propensities import noclick_propensity
from upl_dist._method.sampling import Weighting
from upl_dist._method.weights import METHODS


def weighting_of(
    config: Config, theta: Array, counts: Array, users: int, relevance: Array | None
) -> Weighting:
    method = METHODS[config.method]
    noclick = noclick_propensity(counts, config.propensity.exponent) if method.click else None
    balance = counts.sum() / users if config.pairs.balance else None
    return Weighting(method, theta, noclick, relevance, config.pairs.unclicked_weight, balance)
