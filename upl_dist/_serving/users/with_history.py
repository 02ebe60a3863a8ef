"""Users as they are after some clicks that the model has not seen."""

import dataclasses
import logging

import numpy as np
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.repeats import Clock
from upl_dist._serving.ids.lookup import History, Users, expand_spans
from upl_dist._serving.ids.respelling import match_items, respell_user_column
from upl_dist._serving.search.top_k import NO_CELLS
from upl_dist._serving.users.fold_in import FoldIn
from upl_dist._serving.users.rows import find_rows, list_cells
from upl_dist._store.arrays import as_one_chunk, from_strings, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import decode_interactions

log = logging.getLogger(__name__)


def apply_history(model: StoredModel, users: Users, history: History) -> Users:
    """Each user who has a click or a return in it gets a vector fitted to all their clicks."""
    fold_in, new = FoldIn(model), _read_new_rows(model, users, history)
    stored = (
        find_rows(model, users.ids)
        if model.summary.has_rows
        else Interactions(*users.seen, len(users.ids))
    )
    rows = _add_rows(model, stored, new)
    clicks = rows.merge_repeats()
    for row in np.unique(new.user).tolist():
        of_user = clicks.select(slice(*clicks.starts[row : row + 2]))
        vector = fold_in(Interactions.from_one_user(of_user.item, weight=of_user.weight))
        if vector is not None:
            users.vectors[row], users.known[row] = model.apply_to_users(vector), True
    return dataclasses.replace(users, clicks=list_cells(clicks), held_out=NO_CELLS, rows=rows)


def _read_new_rows(model: StoredModel, users: Users, history: History) -> Interactions:
    """Those of the users who were asked for, on the model's items."""
    asked = from_strings(users.ids).dictionary_encode()  # One may be asked for twice.
    given = respell_user_column(model, as_one_chunk(history.rows["user"]), users.ids)
    number = to_numpy(pc.index_in(given, asked.dictionary).fill_null(-1))
    order = np.argsort(number, kind="stable")
    spans = (np.searchsorted(number[order], to_numpy(asked.indices) + end) for end in (0, 1))
    user, places = expand_spans(*spans)
    table = history.rows.take(order[places])
    items = as_one_chunk(table["item"]).dictionary_encode()
    item = match_items(model, items.dictionary.to_pylist())[to_numpy(items.indices)]
    if missing := np.count_nonzero(item < 0):
        example = table["item"][int(item.argmin())].as_py()
        if missing == len(item):
            raise UplError(
                f"The model has no item of the history, such as {example!r}. Its item ids "
                f"look like {model.items['id'][:3].to_pylist()}."
            )
        log.warning("Left out %d clicks on unknown items, such as %r.", missing, example)
    return decode_interactions(table, user, item, len(users.ids)).select(item >= 0).sort()


def _add_rows(model: StoredModel, stored: Interactions, new: Interactions) -> Interactions:
    scale, repeats = model.summary.weight_scale, model.summary.repeats
    if scale and new.weight is not None:
        new = dataclasses.replace(new, weight=new.weight / np.float32(scale.unit))
    if repeats and repeats.period:
        stored = stored.select(~_is_given_again(stored, new))
        now = float(Clock.of(repeats.period, with_held_out=True).now)
        new = dataclasses.replace(new, time=np.nan_to_num(new.get("time"), nan=now))
    else:
        new = dataclasses.replace(new, time=None)
    rows = Interactions.join([stored, new]).drop_returned()
    if not scale:
        return rows
    return dataclasses.replace(rows, weight=np.minimum(rows.get("weight"), np.float32(scale.most)))


def _is_given_again(stored: Interactions, new: Interactions) -> Array:
    """A history may reach back into the log, and its rows there must not count twice."""
    given = set(zip(new.keys.tolist(), new.get("time").tolist(), strict=True))
    known = zip(stored.keys.tolist(), stored.get("time").tolist(), strict=True)
    return np.array([row in given for row in known], bool)
