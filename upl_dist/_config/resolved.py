"""What the settings come to on a given log."""

import math
from typing import Protocol

from upl_dist._config.schema import Config, find_obstacle_to_shared_negatives
from upl_dist._method import Array
from upl_dist._method.propensities import noclick_propensity
from upl_dist._method.sampling import Weighting, choose_default_negatives
from upl_dist._method.stripes import StripedRows
from upl_dist._method.weights import METHODS

# Below this, a few stored negatives cover the catalogue, and the paper's loss ranks as well.
_LARGE_CATALOGUE = 2000
# Vectors of a fixed length cannot stay small where little is known, so they overfit sparser logs.
_CLICKS_AN_ITEM = 5
# Up to this size some logs have too little to learn for the softmax, and trying both is cheap.
_TRIED_ITEMS, _TRIED_CLICKS = 20_000, 2_000_000
_FEW_CLICKS = 500_000
# For the same work, the relevance model learns more from short epochs than from long ones.
_RELEVANCE_EPOCH = 50_000_000
_USUAL_PASSES = 5  # The fewest in the epoch of a small log.
# From here, several workers train faster on sharded items than on replicas.
SHARDED_FROM_ITEMS = 2**19
# In a smaller catalogue, an item's block holds too few negatives.
_BLOCKS_FROM_ITEMS = 2**14


class Shape(Protocol):
    @property
    def n_items(self) -> int: ...
    @property
    def n_clicks(self) -> int: ...


def _defaults_to_shared_negatives(config: Config, log: Shape) -> bool:
    free = config.train.loss is None and config.train.shared_negatives != 0
    return (
        free and not find_obstacle_to_shared_negatives(config) and log.n_items >= _LARGE_CATALOGUE
    )


def uses_softmax(config: Config, log: Shape) -> bool:
    dense = log.n_clicks >= _CLICKS_AN_ITEM * log.n_items
    return config.train.loss == "softmax" or (dense and _defaults_to_shared_negatives(config, log))


def tries_both_losses(config: Config, log: Shape) -> bool:
    small = log.n_items < _TRIED_ITEMS and log.n_clicks < _TRIED_CLICKS
    return small and config.train.loss is None and uses_softmax(config, log)


def is_cheap_to_train(log: Shape) -> bool:
    """Whether training takes seconds, and so may be done several times over."""
    return log.n_clicks < _FEW_CLICKS


def resolve_epoch_stretch(log: Shape) -> float:
    """Twice the epochs gain a percent or more on nearly any log, and cost a small one seconds."""
    return float(min(max(1, (8 * _FEW_CLICKS / log.n_clicks) ** (1 / 3)), 2))


def resolve_shared_negatives(config: Config, log: Shape) -> int:
    if config.train.shared_negatives is not None:
        return config.train.shared_negatives
    return (
        256 if config.train.loss == "softmax" or _defaults_to_shared_negatives(config, log) else 0
    )


def resolve_few_negatives(config: Config, log: Shape) -> int | None:
    """How many negatives to store for a click, if shared ones are why they are few."""
    if config.pairs.negatives or not resolve_shared_negatives(config, log):
        return None
    return 2 if uses_softmax(config, log) else 4


def resolve_stored_negatives(config: Config, log: Shape) -> int:
    wanted = resolve_few_negatives(config, log) or choose_default_negatives(log.n_items)
    return config.pairs.negatives or min(wanted, max(1, config.pairs.budget // log.n_clicks))


def resolve_relevance_negatives(config: Config, log: Shape) -> int:
    affordable = max(2, _RELEVANCE_EPOCH // log.n_clicks)
    return config.relevance.negatives or min(choose_default_negatives(log.n_items) // 4, affordable)


def resolve_relevance_patience(config: Config, log: Shape) -> int:
    """A large model gains nothing in its first passes, and short epochs must not end it there."""
    if config.relevance.negatives:
        return config.relevance.patience
    return config.relevance.patience * math.ceil(
        _USUAL_PASSES / resolve_relevance_negatives(config, log)
    )


def draws_within_blocks(config: Config, log: Shape) -> bool:
    """Whether a stored j comes from its i's block, as sharded items train fastest on."""
    if config.train.items == "replicated" or config.train.optimizer == "adam":
        return False
    asked = config.train.items == "sharded"
    return log.n_items >= (_BLOCKS_FROM_ITEMS if asked else SHARDED_FROM_ITEMS)


def build_weighting(
    config: Config, theta: Array, counts: Array, users: int, relevance: Array | StripedRows | None
) -> Weighting:
    method = METHODS[config.method]
    noclick = noclick_propensity(counts, config.propensity.exponent) if method.click else None
    balance = counts.sum() / users if config.pairs.balance else None
    return Weighting(method, theta, noclick, relevance, config.pairs.unclicked_weight, balance)
