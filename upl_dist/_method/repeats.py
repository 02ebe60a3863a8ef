"""Ranks the items that a user has had, among those that the user has not.

A conditional logit says how a user's next purchases divide among both kinds:

    repeat:     β · (features of the user's rows of the item, and of the item's sales)
    discovery:  a · z + γ · (features of the user)

z is the ranker's score, standardised by the user's scores of some reference items. A repeat is
served with the score that a discovery would need to be as likely, so the two sort into one list.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.biases import Period

_HALF_LIVES = (0.25, 1, 4, 16)
"""In lengths of the held-out period."""
_BASKET_HALF_LIVES = (4, 16)
_NEXT_TO_NONE = 0.03
_PRIOR_USERS = 1.0
_LEAST_SLOPE = 0.1


class Clock(NamedTuple):
    now: float | Array
    """For all rows or for each."""
    unit: float

    @classmethod
    def of(cls, period: Period | None, with_held_out: bool) -> "Clock":
        if period is None:
            return cls(0, 1)
        return cls(period.start + period.length * with_held_out, period.length)

    def measure_ages(self, rows: Interactions) -> Array:
        """A row without a time is as old as any half-life can tell."""
        ages = np.maximum(self.now - rows.get("time"), 0) / self.unit
        return np.asarray(np.nan_to_num(ages, nan=4 * _HALF_LIVES[-1]))


class Sales(NamedTuple):
    """An item's rows, counted in several ways. A model stores them as the columns of a matrix."""

    buyers: Array
    repeats: Array
    targets: Array
    latest: Array
    """Decayed at the shortest half-life, as the next two are at the next two."""
    recent: Array
    this_season: Array
    recent_repeats: Array


def describe_sales(rows: Interactions, clock: Clock) -> Sales:
    """What each row adds to its item's."""
    ages, is_repeat = clock.measure_ages(rows), ~rows.is_first & _is_new_visit(rows)
    latest, recent, this_season = (0.5 ** (ages / half_life) for half_life in _HALF_LIVES[:3])
    counts = rows.is_first, is_repeat, rows.get("target")
    return Sales(*counts, latest, recent, this_season, is_repeat * recent)


def _is_new_visit(rows: Interactions) -> Array:
    """Whether each row has another (user, item) or another time than the one before."""
    return np.asarray(rows.is_first | (np.diff(rows.get("time"), prepend=np.nan) != 0))


def describe_users(rows: Interactions, clock: Clock) -> Array:
    """How much each has bought and explored, lately and in all."""

    def add_up(values: Array) -> Array:
        return np.bincount(rows.user, values, rows.n_users)

    recency = 0.5 ** (clock.measure_ages(rows) / _HALF_LIVES[2])
    sums = rows.per_user, add_up(rows.is_first), add_up(recency), add_up(rows.is_first * recency)
    return np.column_stack([np.ones(rows.n_users), *map(np.log1p, sums)])


def describe_repeats(rows: Interactions, clock: Clock, sales: Sales) -> Array:
    """The features of each (user, item), whose items have these `sales`. The count comes first."""

    def log_sum(values: Array) -> Array:
        return np.asarray(np.log(np.bincount(rows.pair, values, len(sales.buyers)) + _NEXT_TO_NONE))

    ages, firsts = clock.measure_ages(rows), np.flatnonzero(rows.is_first)
    weight, target, visits = rows.get("weight"), rows.get("target"), _is_new_visit(rows)
    recencies = [0.5 ** (ages / half_life) for half_life in _HALF_LIVES]
    count = log_sum(visits)
    amounts = [weight, target, target * recencies[2], *(weight * recency for recency in recencies)]

    baskets_since, basket_size = _count_baskets(rows, ages)
    amounts += [visits * 0.5 ** (baskets_since / half_life) for half_life in _BASKET_HALF_LIVES]
    amounts += [visits / np.sqrt(basket_size), visits * recencies[2] / np.sqrt(basket_size)]

    youngest, oldest = (pick.reduceat(ages, firsts) for pick in (np.minimum, np.maximum))
    intervals = np.bincount(rows.pair, visits, len(firsts)) - 1
    has_rhythm, interval = intervals > 0, (oldest - youngest + 0.5) / np.maximum(intervals, 1)
    overdue, age = has_rhythm * np.log((youngest + 0.5) / interval), np.log(youngest + 0.1)
    timing = (
        age,
        np.log(oldest + 0.1),
        has_rhythm,
        has_rhythm * np.log(interval),
        overdue,
        overdue**2,
    )

    repeat_rate = np.log((sales.repeats + 1) / (sales.buyers + sales.repeats + 4))
    trend = np.log((sales.latest + 0.3) / (sales.this_season + 1))
    of_item = *map(np.log1p, sales), repeat_rate, trend
    products = count * repeat_rate, count * trend, count * age, repeat_rate * age
    return np.column_stack([count, *map(log_sum, amounts), *timing, *of_item, *products])


def _count_baskets(rows: Interactions, ages: Array) -> tuple[Array, Array]:
    """For each row: how many baskets its user has had since, and the size of its own.

    A basket is a user's rows of one time.
    """
    order = np.lexsort([ages, rows.user])
    user = rows.user[order]
    basket = np.cumsum((np.diff(user, prepend=-1) != 0) | (np.diff(ages[order], prepend=-1) != 0))
    since, size = np.empty((2, len(order)))
    since[order], size[order] = (
        basket - basket[np.searchsorted(user, user)],
        np.bincount(basket)[basket],
    )
    return since, size


class Choices(NamedTuple):
    """Some users' candidates, and what share of the user's held-out purchases each is."""

    user: Array
    features: Array
    share: Array


@dataclass(frozen=True)
class RepeatRanker:
    by_repeat: list[float]
    """β"""
    by_score: float
    """a"""
    by_user: list[float]
    """γ"""

    def predict(self, repeats: Array, users: Array) -> Array:
        """The z that a discovery would need. Both arguments have a row for each repeat."""
        return np.asarray((repeats @ self.by_repeat - users @ self.by_user) / self.by_score)


def fit_repeat_ranker(repeats: Choices, discoveries: Choices, users: Array) -> RepeatRanker:
    """A discovery's one feature is z. With few users it stays near ranking by the count."""
    from scipy.optimize import minimize  # Not before, as serving has no need of it.

    n_users, width = len(users), repeats.features.shape[1]
    prior = np.zeros(width + 1 + users.shape[1])
    prior[[0, width, width + 1]] = 1, 1, -4
    user = np.concatenate([repeats.user, discoveries.user])
    share = np.concatenate([repeats.share, discoveries.share])
    found = np.bincount(user, share, n_users)[user]
    of_discoveries = np.column_stack([discoveries.features, users[discoveries.user]])

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        logits = np.r_[repeats.features @ weights[:width], of_discoveries @ weights[width:]]
        largest = np.full(n_users, -np.inf)
        np.maximum.at(largest, user, logits)
        logits -= largest[user]
        logits -= np.log(np.bincount(user, np.exp(logits), n_users)[user])
        by_repeat, by_discovery = np.split(found * np.exp(logits) - share, [len(repeats.user)])
        slope = np.r_[by_repeat @ repeats.features, by_discovery @ of_discoveries]
        drift = weights - prior
        return _PRIOR_USERS * drift @ drift / 2 - share @ logits, slope + _PRIOR_USERS * drift

    bounds = [(_LEAST_SLOPE if n == width else None, None) for n in range(len(prior))]
    best = minimize(loss_and_gradient, prior, jac=True, method="L-BFGS-B", bounds=bounds).x.tolist()
    return RepeatRanker(best[:width], best[width], best[width + 1 :])
