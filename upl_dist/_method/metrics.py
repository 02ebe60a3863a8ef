"""Ranking metrics in plain NumPy. Each function gives one value for each user."""

from collections.abc import Sequence

import numpy as np

from upl_dist._method import Array

PAPER_K = (3, 5, 8)


def paper_metrics(user: Array, score: Array, relevant: Array) -> dict[str, Array]:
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


def catalogue_metrics(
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
