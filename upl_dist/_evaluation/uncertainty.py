"""Intervals for means over users, and what a paired difference allows one to say."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from upl_dist._method import Array

Interval = list[float] | None
Verdict = Literal["better", "worse", "unclear"]

# Most users' figures are 0, so a handful can agree by chance and give an interval of no width.
_FEWEST_USERS = 10
_LEVEL, _POWER = 0.95, 0.8


def estimate_interval(by_user: Array) -> Interval:
    """Student's 95% interval of the mean. None stands for too few users."""
    users = len(by_user)
    if users < _FEWEST_USERS:
        return None
    margin = stdtrit(users - 1, (1 + _LEVEL) / 2) * by_user.std(ddof=1) / math.sqrt(users)
    return [float(by_user.mean() - margin), float(by_user.mean() + margin)]


def estimate_difference(ours: Array, theirs: Array) -> dict[str, Any]:
    """Both have a figure for each of the same users."""
    return {"mean": float(np.mean(ours - theirs)), "interval": estimate_interval(ours - theirs)}


def judge(difference: Mapping[str, Any]) -> Verdict:
    low, high = difference["interval"] or (0, 0)
    return "better" if low > 0 else "worse" if high < 0 else "unclear"


def count_users_for_ab_test(ours: Array, theirs: Array) -> int | None:
    """In each of two arms, which have different users and so cannot be paired."""
    difference = np.mean(ours - theirs)
    if len(ours) < _FEWEST_USERS or abs(difference) < 1e-12:
        return None
    standard_errors = ndtri((1 + _LEVEL) / 2) + ndtri(_POWER)
    variance = ours.var(ddof=1) + theirs.var(ddof=1)
    return max(_FEWEST_USERS, math.ceil(variance * (standard_errors / difference) ** 2))
