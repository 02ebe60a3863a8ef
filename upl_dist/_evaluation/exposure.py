"""How recommendations are spread over the catalogue."""

import numpy as np

from upl_dist._method import Array

GROUPS = ("long_tail", "middle", "hot")


def assign_popularity_groups(counts: Array) -> Array:
    """0, 1 or 2 for each item, so that each group has about a third of the training clicks."""
    levels, level, items = np.unique(counts, return_inverse=True, return_counts=True)
    clicks = levels * items
    middle = (np.cumsum(clicks) - clicks / 2) / clicks.sum()
    return np.minimum(3 * middle, 2).astype(int)[level]


def compute_shares(groups: Array, amounts: Array) -> dict[str, float]:
    totals = np.bincount(groups, amounts, len(GROUPS)) / max(1, amounts.sum())
    return dict(zip(GROUPS, totals.tolist(), strict=True))


def gini(amounts: Array) -> float:
    """0 when all items are recommended equally often, and near 1 when one gets everything."""
    n = len(amounts)
    return float((2 * np.arange(1, n + 1) - n - 1) @ np.sort(amounts) / (n * max(1, amounts.sum())))


def measure_exposure(recommended: Array, counts: Array) -> dict[str, float]:
    """`recommended` says how many lists each item is in."""
    spread = {"coverage": float(np.mean(recommended > 0)), "gini": gini(recommended)}
    return spread | compute_shares(assign_popularity_groups(counts), recommended)
