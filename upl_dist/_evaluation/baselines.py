"""The lists that a model has to beat: for everyone, the unseen items that have the most clicks."""

import numpy as np

from upl_dist._evaluation.measures import Contender
from upl_dist._evaluation.rows import EvaluationRows
from upl_dist._serving.top_k import Cells, Lists
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

_COLUMNS = {"popularity": "count", "lately_popular": "recent"}


def build_baselines(model: StoredModel, test: EvaluationRows, k: int) -> dict[str, Contender]:
    return {
        name: _build_baseline(model, column, test, k)
        for name, column in _COLUMNS.items()
        if column in model.items.column_names
    }


def _build_baseline(model: StoredModel, column: str, test: EvaluationRows, k: int) -> Contender:
    counts, users = to_numpy(model.items["count"]), len(test.users.ids)
    order = np.lexsort([-counts, -to_numpy(model.items[column])])
    needed = np.minimum(k + np.bincount(test.seen.row, minlength=users), len(order))
    row = np.repeat(np.arange(users), needed)
    cells = Cells(row, order[np.arange(len(row)) - np.searchsorted(row, row)])
    row, item = cells.where(~cells.among(test.seen))
    rank = np.arange(1, len(row) + 1) - np.searchsorted(row, row)
    lists = Lists(*(values[rank <= k] for values in (row, item, rank, -rank)))
    place = np.pad(np.argsort(order), (0, test.n_items - len(order)), constant_values=len(order))
    return Contender(lists, None if test.clicked.all() else -place[test.candidates.item])
