"""A few users' clicks beside their lists, for a person to judge by eye. No user is named."""

import contextlib
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from upl_dist._data.splits import ALL_CLICKS
from upl_dist._evaluation.cautions import is_made_from
from upl_dist._evaluation.tables import Rows
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import find_users, read_bucket_users
from upl_dist._serving.lists.labels import Labels
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._store.folder import Damaged
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run

_USERS, _ITEMS = 4, 8


def choose_title_column(model: StoredModel) -> list[str]:
    """The catalogue's, or else the log's first. There may be none."""
    catalogue = model.summary.catalogue
    return [catalogue.title] if catalogue and catalogue.title else model.summary.titles[:1]


def name_items(model: StoredModel, shown: Sequence[Labels], items: Array) -> list[str]:
    columns = [model.items["id"].take(items), *(labels.of(items) for labels in shown)]
    rows = zip(*(column.to_pylist() for column in columns), strict=True)
    return [": ".join(filter(None, cells)) for cells in rows]


def tabulate_examples(model: StoredModel, labels: Sequence[Labels]) -> dict[str, Rows]:
    """Users of the first bucket, from a middling number of clicks to many."""
    users = read_bucket_users(model, 0)
    seen = users.seen
    order = np.argsort(np.bincount(seen.row, minlength=len(users.ids)), kind="stable")
    rows = np.unique(order[(np.linspace(0.5, 0.9, _USERS) * len(order)).astype(int)]).tolist()
    lists = Recommender(model).lists(find_users(model, [users.ids[row] for row in rows]), _ITEMS)
    tables = {}
    for number, row in enumerate(rows):
        heading, clicks = "some clicks", seen.select_rows(row, row + 1).item[:_ITEMS]
        if model.summary.period and is_made_from(model, model.run.manifest("prepare")):
            with contextlib.suppress(Damaged):  # A model outlasts the files that it came from.
                heading, clicks = "recent clicks", _read_latest(model.run, row)
        sides = (
            name_items(model, labels, items) for items in (clicks, lists.item[lists.row == number])
        )
        body = map(list, zip_longest(*sides, fillvalue=""))
        tables[f"User {number + 1}"] = [[heading, "recommended"], *body]
    return tables


def _read_latest(run: Run, user: int) -> Array:
    """The items of the last clicks of one of the first bucket's users, the latest first."""
    clicks = Prepared(run, ALL_CLICKS).read_training(0)
    clicks = clicks.select(clicks.user == user)
    assert clicks.time is not None
    return clicks.item[np.argsort(-clicks.time, kind="stable")[:_ITEMS]]
