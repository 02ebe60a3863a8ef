"""Ranking metrics in plain NumPy. Each function gives one value for each user."""

from collections.abc import Sequence

import numpy as np

from upl_dist._method import Array

PAPER_K = (3, 5, 8)


def compute_paper_metrics(user: Array, score: Array, relevant: Array) -> dict[str, Array]:
    """The paper's DCG, recall and MAP over each user's own candidates, in order of `user`.

    They are not the usual ones: all are divided by the number of relevant candidates, the first
    two ranks are undiscounted, and a user with nothing relevant scores 0. Relevant items lose ties.
    """
    order = np.lexsort((relevant, -score, user))
    _, starts, row = np.unique(user[order], return_index=True, return_inverse=True)
    y = relevant[order].astype(float)
    rank = np.arange(1, len(y) + 1) - starts[row]
    so_far = np.cumsum(y) - (np.cumsum(y) - y)[starts][row]
    total = np.maximum(np.bincount(row, y), 1)
    gains = {"dcg": y / np.log2(np.maximum(rank, 2)), "recall": y, "map": y * so_far / rank}
    return {
        f"{name}@{k}": np.bincount(row, gain * (rank <= k)) / total
        for name, gain in gains.items()
        for k in PAPER_K
    }


def compute_catalogue_metrics(
    hits: Array, relevant: Array, mean_weight: Array, lengths: Sequence[int]
) -> dict[str, Array]:
    """Standard NDCG, recall and MAP, then the IPS and self-normalised IPS version of each.

    `hits` is users × ranks: 1/θ where the item is relevant, else 0. `relevant` counts each user's
    relevant items, and `mean_weight` is their mean 1/θ.
    """
    ranks = np.arange(1, hits.shape[1] + 1)
    is_hit, discount = hits > 0, 1 / np.log2(ranks + 1)
    precision = np.cumsum(is_hit, axis=1) / ranks
    weightings = {"": is_hit, "ips_": hits, "snips_": hits / mean_weight[:, None]}
    found = {}
    for prefix, gain in weightings.items():
        for k in lengths:
            best = np.minimum(relevant, k).clip(max=len(ranks))
            found[f"{prefix}ndcg@{k}"] = gain[:, :k] @ discount[:k] / np.cumsum(discount)[best - 1]
            found[f"{prefix}recall@{k}"] = gain[:, :k].sum(axis=1) / relevant
            found[f"{prefix}map@{k}"] = (gain * precision)[:, :k].sum(axis=1) / best
    return found


def shown_ndcg(user: Array, score: Array, relevant: Array, k: int = 5) -> Array:
    """Standard NDCG over each user's own candidates, for the users who have a relevant one."""
    order = np.lexsort((relevant, -score, user))
    _, starts, row = np.unique(user[order], return_index=True, return_inverse=True)
    rank, y = np.arange(len(row)) - starts[row], relevant[order]
    found = np.bincount(row, y * (rank < k) / np.log2(rank + 2))
    total = np.bincount(row, y).astype(int)
    best = np.cumsum(1 / np.log2(np.arange(k) + 2))
    return np.asarray(found[total > 0] / best[np.minimum(total[total > 0], k) - 1])


def measure_concordance_gain(
    user: Array, pool: Array, click: Array, before: Array, after: Array
) -> tuple[float, float, float]:
    """AUC under `before`, its gain under `after`, and that gain's standard error over users.

    AUC is the chance that a click outscores a non-click of the same user. Users who have rows of
    one kind only, as when each is shown one item, are compared with the others of their `pool`.
    """
    rate = np.bincount(user, click) / np.bincount(user).clip(1)
    group = np.where(((rate > 0) & (rate < 1))[user], user, len(rate) + pool)
    clicks, rows = np.bincount(group, click), np.bincount(group)
    opposites = np.where(click, (rows - clicks)[group], clicks[group])

    def count_concordant(score: Array) -> Array:
        """For each row, the share of its group's rows of the other kind that it is right about."""
        below = _rank_within_groups(group, score) - _rank_within_groups(2 * group + click, score)
        return np.asarray(np.where(click, below, opposites - below) / opposites.clip(1))

    first, counted = count_concordant(before), click & (opposites > 0)
    change = np.where(opposites > 0, count_concordant(after) - first, 0)
    if not counted.any():
        return 0.5, 0.0, 0.0
    gain, by_group = change[counted].mean(), np.bincount(group, change * click) / clicks.clip(1)
    weight = (clicks / (rows - clicks).clip(1))[group] * ~click
    influence = (change - gain) * counted + (change - by_group[group]) * weight
    error = np.linalg.norm(np.bincount(user, influence)) / counted.sum()
    return float(first[counted].mean()), float(gain), float(error)


def _rank_within_groups(group: Array, score: Array) -> Array:
    """How many other rows of its group score less than each row, with ties counting half."""
    distinct, level = np.unique(score, return_inverse=True)
    first = group.astype(np.int64) * len(distinct)
    keys = np.sort(first + level)
    middle = (
        np.searchsorted(keys, first + level) + np.searchsorted(keys, first + level, "right")
    ) / 2
    return np.asarray(middle - 0.5 - np.searchsorted(keys, first))
