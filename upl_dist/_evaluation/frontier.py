"""What turning the dial trades: recall against the long tail's share and coverage."""

from typing import Any

import numpy as np

from upl_dist._evaluation.baselines import build_baselines
from upl_dist._evaluation.exposure import measure_exposure
from upl_dist._evaluation.rows import EvaluationRows
from upl_dist._serving.search.top_k import Lists
from upl_dist._store.model import StoredModel

_POINTS = (0, 0.25, 0.5, 0.75, 1)
# Every point costs a search for each user, so a large catalogue gets fewer.
_LEAST_USERS, _MOST_USERS, _AFFORDABLE_SCORES = 1000, 4000, 4e8


def trace_frontier(model: StoredModel, test: EvaluationRows, k: int) -> dict[str, Any] | None:
    """Returning users' discoveries at a few points of the dial and at the served one."""
    test = test.with_repeats(None)
    rows = test.groups["returning_users"]
    if not (model.dial and len(rows)):
        return None
    most = int(np.clip(_AFFORDABLE_SCORES / len(model.items), _LEAST_USERS, _MOST_USERS))
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:most])

    def measure(lists: Lists) -> dict[str, float]:
        spread = measure_exposure(model, lists.where(np.isin(lists.row, rows)))
        return {"recall": test.measure_recall(lists, rows), **spread}

    points = [
        {"debias": debias, **measure(test.make_lists_for(rows, k, debias))}
        for debias in sorted({*_POINTS, model.dial.debias})
    ]
    baselines = build_baselines(model, test, k)
    measured = {name: measure(baseline.lists) for name, baseline in baselines.items()}
    return {"users": len(rows), "points": points, "baselines": measured}
