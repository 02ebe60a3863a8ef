"""A few users' clicks beside their lists, for a person to judge by eye."""

import contextlib
from itertools import zip_longest

import numpy as np

from upl_dist._evaluation.cautions import made_from
from upl_dist._evaluation.tables import Rows
from upl_dist._method import Array
from upl_dist._serving.labels import Labels
from upl_dist._serving.lookup import bucket_users, find_users
from upl_dist._serving.recommender import Recommender
from upl_dist._store.folder import Damaged
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared

_USERS, _ITEMS = 4, 8


def named(model: StoredModel, labels: Labels | None, items: Array) -> list[str]:
    ids = model.items["id"].take(items).to_pylist()
    texts = labels.of(items).to_pylist() if labels else [""] * len(ids)
    return [f"{own}: {text}" if text else own for own, text in zip(ids, texts, strict=True)]


def examples(model: StoredModel, labels: Labels | None) -> dict[str, Rows]:
    """Users of the first bucket, from a middling number of clicks to many."""
    users = bucket_users(model, 0)
    seen = users.seen
    order = np.argsort(np.bincount(seen.row, minlength=len(users.ids)), kind="stable")
    rows = np.unique(order[(np.linspace(0.5, 0.9, _USERS) * len(order)).astype(int)]).tolist()
    lists = Recommender(model).lists(find_users(model, [users.ids[row] for row in rows]), _ITEMS)
    tables = {}
    for number, row in enumerate(rows):
        heading, clicks = "some clicks", seen.of_rows(row, row + 1).item[:_ITEMS]
        if model.summary.period and made_from(model, model.run.manifest("prepare")):
            with contextlib.suppress(Damaged):  # A model outlasts the files that it came from.
                heading, clicks = "recent clicks", Prepared(model.run).latest(0, row, _ITEMS)
        sides = (named(model, labels, own) for own in (clicks, lists.item[lists.row == number]))
        body = map(list, zip_longest(*sides, fillvalue=""))
        tables[f"User {users.ids[row]}"] = [[heading, "recommended"], *body]
    return tables
