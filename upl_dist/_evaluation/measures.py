"""Each user's metrics for some lists, on the rows of an evaluation."""

from typing import NamedTuple

import numpy as np

from upl_dist._config.schema import EvaluationSettings
from upl_dist._evaluation.rows import EvaluationRows
from upl_dist._method import Array
from upl_dist._method.metrics import compute_catalogue_metrics, compute_paper_metrics, shown_ndcg
from upl_dist._serving.search.top_k import Cells, Lists, score_exactly
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

ByUser = dict[str, Array]
"""By the metric's name."""


class Contender(NamedTuple):
    lists: Lists
    scores: Array | None = None
    """Of the test's rows, if it has some that are not clicks."""


def measure_by_subset(
    model: StoredModel, test: EvaluationRows, contender: Contender, settings: EvaluationSettings
) -> dict[str, ByUser]:
    """For all users, cold users and rare items. The `model` gives only θ and the counts."""
    (lists, scores), relevant = contender, test.relevant
    padding = (0, test.n_items - len(model.items))
    theta = np.pad(to_numpy(model.items["theta"]), padding)
    weight = 1 / np.maximum(theta, theta[theta > 0].min())
    rare = np.pad(to_numpy(model.items["count"]), padding) < settings.rare_item_clicks
    n_users = len(test.users.ids)
    cold = np.bincount(test.users.clicks.row, minlength=n_users) < settings.cold_user_clicks
    everyone, everything = np.ones_like(cold), np.ones_like(rare)
    subsets = {
        "all": (everyone, everything),
        "cold_users": (cold, everything),
        "rare_items": (everyone, rare),
    }
    is_hit = Cells(lists.row, lists.item).among(relevant)
    found = {}
    for name, (users, items) in subsets.items():
        kept = users[relevant.row] & items[relevant.item]
        if not kept.any():
            continue
        count = np.bincount(relevant.row[kept], minlength=n_users)
        total = np.bincount(relevant.row[kept], weight[relevant.item[kept]], n_users)
        hits = np.zeros((n_users, min(settings.k[-1], test.n_items)))
        hits[lists.row, lists.rank - 1] = is_hit * items[lists.item] * weight[lists.item]
        has_relevant = count > 0
        values = compute_catalogue_metrics(
            hits[has_relevant],
            count[has_relevant],
            total[has_relevant] / count[has_relevant],
            settings.k,
        )
        if scores is not None:
            kept = users[test.candidates.row] & items[test.candidates.item]
            rows = test.candidates.row[kept], scores[kept], test.clicked[kept]
            values["shown_ndcg@5"] = shown_ndcg(*rows)
            values |= {f"paper_{key}": value for key, value in compute_paper_metrics(*rows).items()}
        found[name] = values
    return found


def average(by_user: ByUser) -> dict[str, float]:
    users = len(next(iter(by_user.values())))
    return {"users": users} | {name: float(values.mean()) for name, values in by_user.items()}


def score_cells(model: StoredModel, test: EvaluationRows, cells: Cells) -> Array:
    """The `test` is of that model. An item that the model lacks comes last."""
    users, vectors, (rows, items) = test.users.vectors, model.item_vectors, cells
    scores = np.full(len(rows), -np.inf)
    known = np.flatnonzero((items >= 0) & (items < len(vectors)))
    for block in np.array_split(known, len(known) // 8192 + 1):
        scores[block] = score_exactly(users[rows[block]], vectors[items[block]], model.layers)
    if test.repeats:
        search = test.recommender.exact_search
        scores[known] = test.repeats.overrule(search, users, cells.where(known), scores[known])
    return scores
