"""The lists that a model has to beat: the items with the most clicks, of all or of each user."""

import numpy as np

from upl_dist._evaluation.measures import Contender
from upl_dist._evaluation.rows import EvaluationRows
from upl_dist._method import Array
from upl_dist._method.repeats import Sales
from upl_dist._serving.search.top_k import Cells, Lists, take_best
from upl_dist._serving.users.rows import find_rows, list_cells
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

_COLUMNS = {"popularity": "count", "lately_popular": "recent"}


def build_baselines(model: StoredModel, test: EvaluationRows, k: int) -> dict[str, Contender]:
    baselines = {
        name: _build_baseline(model, popularity, test, k)
        for name, popularity in _measure_popularity(model, test).items()
    }
    if test.repeats:
        baselines["most_bought"] = _list_most_bought(model, test, [*baselines.values()][-1], k)
    return baselines


def _measure_popularity(model: StoredModel, test: EvaluationRows) -> dict[str, Array]:
    """Of each item, by the baseline's name. Where repeats are to be found, they count here too."""
    names = [name for name, column in _COLUMNS.items() if column in model.items.column_names]
    if not test.repeats:
        return {name: to_numpy(model.items[_COLUMNS[name]]) for name in names}
    stored = to_numpy(model.sales["training" if test.is_held_out else "all"])
    sales = Sales(*np.pad(stored, ((0, len(model.items) - len(stored)), (0, 0))).T)
    return dict(zip(names, (sales.targets, sales.latest), strict=False))


def _list_most_bought(
    model: StoredModel, test: EvaluationRows, popular: Contender, k: int
) -> Contender:
    """A tie goes to the later purchase, and popular items fill what places are left."""
    rows = find_rows(model, test.users.ids, "training" if test.is_held_out else "all")
    rows = rows.select_targets()
    bought, lasts = list_cells(rows.select(rows.is_first)), np.roll(rows.is_first, -1)
    counts, latest = np.bincount(rows.pair), np.nan_to_num(rows.get("time")[lasts])
    order = np.lexsort([latest, counts, bought.row])
    scores = np.empty(len(order), np.float32)
    scores[order] = np.arange(len(order)) - np.searchsorted(bought.row, bought.row)
    others = Cells(popular.lists.row, popular.lists.item)
    is_other = ~others.among(bought)
    cells = Cells(*map(np.concatenate, zip(bought, others.where(is_other), strict=True)))
    lists = take_best(k, cells, np.r_[scores, popular.lists.score[is_other]].astype(np.float32))
    if popular.scores is None:
        return Contender(lists)
    of_rows, is_bought = popular.scores - 1.0, test.candidates.among(bought)
    of_rows[is_bought] = scores[np.searchsorted(bought.keys(), test.candidates.keys()[is_bought])]
    return Contender(lists, of_rows)


def _build_baseline(
    model: StoredModel, popularity: Array, test: EvaluationRows, k: int
) -> Contender:
    counts, users = to_numpy(model.items["count"]), len(test.users.ids)
    order = np.lexsort([-counts, -popularity])
    needed = np.minimum(k + np.bincount(test.barred.row, minlength=users), len(order))
    row = np.repeat(np.arange(users), needed)
    cells = Cells(row, order[np.arange(len(row)) - np.searchsorted(row, row)])
    row, item = cells.where(~cells.among(test.barred))
    rank = np.arange(1, len(row) + 1) - np.searchsorted(row, row)
    lists = Lists(*(values[rank <= k] for values in (row, item, rank, -rank)))
    place = np.pad(np.argsort(order), (0, test.n_items - len(order)), constant_values=len(order))
    return Contender(lists, None if test.clicked.all() else -place[test.candidates.item])
