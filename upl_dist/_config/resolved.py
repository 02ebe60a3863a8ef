"""What the settings come to on a given log."""

import math
from typing import Literal, Protocol

from upl_dist._config.schema import (
    Config,
    TrainSettings,
    find_obstacle_to_dial,
    find_obstacle_to_shared_negatives,
)
from upl_dist._method import Array
from upl_dist._method.propensities import noclick_propensity
from upl_dist._method.sampling import Weighting, choose_default_negatives
from upl_dist._method.stripes import StripedRows
from upl_dist._method.weights import METHODS

_LARGE_CATALOGUE, _LARGE_CATALOGUE_TEMPERATURE = 2**14, 0.14
_MOST_SHARED_NEGATIVES, _ITEMS_A_SHARED_NEGATIVE = 256, 8
_SHARED_TOGETHER = 32  # A step marks the clicks among them in words of so many bits.
# From so many clicks, every budget is at its least. A smaller log can afford more.
_MANY_CLICKS = 500_000
# For the same work, the relevance model learns more from short epochs than from long ones.
_RELEVANCE_EPOCH = 50_000_000
_USUAL_PASSES = 5  # The fewest in the epoch of a small log.
# From here, several workers train faster on sharded items than on replicas.
_SHARDED_FROM_ITEMS = 2**19
# A replica, its copy and an exchange's buffers take four to five times the table.
_TOO_LARGE_TO_COPY = 2**27
# In a smaller catalogue, an item's block holds too few negatives.
_BLOCKS_FROM_ITEMS = 2**14

DefaultLoss = Literal["softmax", "logistic with shared negatives", "logistic"]
Reserved = Literal["biases", "newcomers"]
Bias = Literal["popularity", "trend"]


class Shape(Protocol):
    @property
    def n_items(self) -> int: ...
    @property
    def n_clicks(self) -> int: ...
    @property
    def default_loss(self) -> DefaultLoss: ...


def _shares_by_default(config: Config, log: Shape) -> bool:
    is_open = config.train.loss is None and config.train.shared_negatives != 0
    can_share = not find_obstacle_to_shared_negatives(config)
    return is_open and can_share and log.default_loss != "logistic"


def uses_softmax(config: Config, log: Shape) -> bool:
    by_default = _shares_by_default(config, log) and log.default_loss == "softmax"
    return config.train.loss == "softmax" or by_default


def resolve_usual_temperature(log: Shape) -> float:
    """Telling few items apart takes smaller scores, and larger ones would fit the log's noise."""
    return float(_LARGE_CATALOGUE_TEMPERATURE * max(1, _LARGE_CATALOGUE / log.n_items) ** 0.2)


def _compute_allowance(log: Shape, clicks: int = _MANY_CLICKS) -> float:
    """How many passes over this log cost as much as one over so many clicks. At least 1."""
    return max(1.0, clicks / log.n_clicks)


def resolve_epoch_stretch(log: Shape, gains_from_more: bool) -> float:
    """By how much the learning rate's decay is drawn out, from 1 to 2."""
    allowance = _compute_allowance(log, _MANY_CLICKS * (8 if gains_from_more else 1))
    return min(math.cbrt(allowance), 2)


def resolve_search_epochs(config: Config, log: Shape) -> int:
    """For each temperature that is tried, from 1 to 4. A fifth of `train.epochs` is the most."""
    return min(math.ceil(_compute_allowance(log)), 4, config.train.epochs // 5)


def resolve_refit_share(log: Shape) -> float:
    """Of the epochs that the model has had, from a fifth to a half."""
    return min(_compute_allowance(log) / 5, 1 / 2)


def resolve_shared_negatives(config: Config, log: Shape) -> int:
    if config.train.shared_negatives is not None:
        return config.train.shared_negatives
    if config.train.loss != "softmax" and not _shares_by_default(config, log):
        return 0
    runs = math.ceil(log.n_items / _ITEMS_A_SHARED_NEGATIVE / _SHARED_TOGETHER)
    return min(runs * _SHARED_TOGETHER, _MOST_SHARED_NEGATIVES)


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


def resolve_sharding(settings: TrainSettings, items: int, workers: int) -> tuple[bool, str]:
    """Whether the workers divide the item table among them, and the reason."""
    if settings.items != "auto":
        return settings.items == "sharded", "as set"
    if workers == 1 or settings.optimizer == "adam":
        return False, "for one worker" if workers == 1 else "for Adam"
    if items >= _SHARDED_FROM_ITEMS:
        return True, f"which is faster from {_SHARDED_FROM_ITEMS:,} items"
    if (numbers := items * settings.dim) >= _TOO_LARGE_TO_COPY:
        return True, f"as their {numbers / 2**18:,.0f} MB are at least 512 MB"
    return False, f"as there are under {_SHARDED_FROM_ITEMS:,} items"


def draws_within_blocks(config: Config, log: Shape) -> bool:
    """Whether a stored j comes from its i's block, as sharded items train fastest on."""
    if config.train.items == "replicated" or config.train.optimizer == "adam":
        return False
    asked = config.train.items == "sharded"
    return log.n_items >= (_BLOCKS_FROM_ITEMS if asked else _SHARDED_FROM_ITEMS)


def resolve_strengths(config: Config, has_times: bool) -> dict[Bias, float | Literal["auto"]]:
    """A method that debiases takes no other bias beside one that it was asked for."""
    settings = config.train
    if settings.ranker != "mf" or settings.dim == 1:
        return {"popularity": 0, "trend": 0}
    given: dict[Bias, float | Literal["auto"] | None] = {
        "popularity": settings.popularity,
        "trend": settings.trend if has_times else 0,
    }
    is_asked = any(given.values()) if find_obstacle_to_dial(config) else _has_given_strength(config)
    unset: float | Literal["auto"] = 0 if is_asked and METHODS[config.method].debiases else "auto"
    return {name: unset if value is None else value for name, value in given.items()}


def _has_given_strength(config: Config) -> bool:
    return bool({config.train.popularity, config.train.trend} - {None, "auto", 0})


def chooses_debias(config: Config) -> bool:
    is_open = config.train.debias == "auto" and not _has_given_strength(config)
    return is_open and not find_obstacle_to_dial(config)


def applies_biases(config: Config, has_times: bool) -> bool:
    """Unasked, a method that debiases and has no dial only finds out what they would gain."""
    if not any(resolve_strengths(config, has_times).values()):
        return False
    is_asked = bool(config.train.popularity or (config.train.trend and has_times))
    return is_asked or not (METHODS[config.method].debiases and find_obstacle_to_dial(config))


def list_reserved_coordinates(config: Config, has_times: bool) -> list[Reserved]:
    """What the last coordinates of a ranker's vectors are for. Short vectors spare only one."""
    if not applies_biases(config, has_times):
        return []
    settings = config.train
    is_open = all(strength in (None, "auto") for strength in (settings.popularity, settings.trend))
    return ["biases", "newcomers"] if is_open and settings.dim >= 4 else ["biases"]


def build_weighting(
    config: Config, theta: Array, counts: Array, users: int, relevance: Array | StripedRows | None
) -> Weighting:
    method = METHODS[config.method]
    noclick = noclick_propensity(counts, config.propensity.exponent) if method.click else None
    balance = counts.sum() / users if config.pairs.balance else None
    return Weighting(method, theta, noclick, relevance, config.pairs.unclicked_weight, balance)
