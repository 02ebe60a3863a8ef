"""Users' interactions with all their columns, from a model that holds them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from upl_dist._data.interactions import Interactions
from upl_dist._serving.ids.lookup import expand_spans, locate_users
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

Part = Literal["all", "training", "held_out"]


def find_rows(model: StoredModel, ids: Sequence[str], part: Part = "all") -> Interactions:
    """Users are numbered along `ids`. An unknown one has no row."""
    parts = [Interactions(np.zeros(0, np.int64), np.zeros(0, np.int32), len(ids))]
    for bucket, asked, found in locate_users(model, ids):
        table = model.rows(bucket)
        user = to_numpy(table["user"])
        owner, places = expand_spans(np.searchsorted(user, found), np.searchsorted(user, found + 1))
        if part != "all":
            kept = to_numpy(table["validation"])[places] == (part == "held_out")
            owner, places = owner[kept], places[kept]
        names = set(table.column_names) - {"user", "validation"}
        columns = {name: to_numpy(table[name])[places] for name in names}
        parts.append(Interactions(user=asked[owner], n_users=len(ids), **columns))
    return Interactions.join(parts)


def list_cells(rows: Interactions) -> Cells:
    return Cells(rows.user.astype(np.int64), rows.item.astype(np.int64))
