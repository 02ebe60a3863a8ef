"""How recommendations are spread over the catalogue."""

import numpy as np

from upl_dist._method import Array
from upl_dist._serving.search.top_k import Lists
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

GROUPS = ("long_tail", "middle", "hot")


def read_popularity(model: StoredModel) -> Array:
    """Each item's clicks. With times it is the recent ones, or today's hits would be long tail."""
    return to_numpy(model.items["recent" if "recent" in model.items.column_names else "count"])


def assign_popularity_groups(counts: Array) -> Array:
    """0, 1 or 2 for each item, so that each group has about a third of the clicks."""
    levels, level, items = np.unique(counts, return_inverse=True, return_counts=True)
    clicks = levels.astype(float) * items
    middle = (np.cumsum(clicks) - clicks / 2) / (clicks.sum() or 1)
    return np.minimum(3 * middle, 2).astype(int)[level]


def compute_shares(groups: Array, amounts: Array) -> dict[str, float]:
    totals = np.bincount(groups, amounts, len(GROUPS)) / (amounts.sum() or 1)
    return dict(zip(GROUPS, totals.tolist(), strict=True))


def gini(amounts: Array) -> float:
    """0 when all items are recommended equally often, and near 1 when one gets everything."""
    n = len(amounts)
    return float((2 * np.arange(1, n + 1) - n - 1) @ np.sort(amounts) / (n * max(1, amounts.sum())))


def measure_exposure(model: StoredModel, lists: Lists) -> dict[str, float]:
    popularity, users = read_popularity(model), len(np.unique(lists.row))
    recommended = np.bincount(lists.item, minlength=len(popularity))
    # How much of one user's list another user's has, on average over all pairs of users.
    shared = (recommended - 1.0) @ recommended / max(1, (users - 1) * len(lists.item))
    spread = {"coverage": float(np.mean(recommended > 0)), "gini": gini(recommended)}
    groups = compute_shares(assign_popularity_groups(popularity), recommended)
    return {**spread, "shared": float(shared), **groups}
