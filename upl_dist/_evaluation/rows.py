"""The rows that a model is judged on: its held-out clicks, or a test log."""

import dataclasses
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config import Config
from upl_dist._config.schema import EvaluationSettings
from upl_dist._errors import UplError
from upl_dist._evaluation.samples import sample_of_log, sample_of_model
from upl_dist._locations import shown
from upl_dist._logs import open_test_log, warn_if_unmatched
from upl_dist._method import Array
from upl_dist._serving.lookup import Users, find_users, item_places, union
from upl_dist._serving.top_k import Cells
from upl_dist._store.arrays import strings, to_numpy, whole
from upl_dist._store.model import StoredModel


@dataclasses.dataclass(frozen=True)
class Judged:
    """Items that the model lacks are numbered on from its own."""

    users: Users
    seen: Cells
    candidates: Cells
    clicked: Array
    n_items: int
    fitted_on: int = 0
    """How many rows were left out because they calibrated the model."""

    @cached_property
    def relevant(self) -> Cells:
        """An item that is left out of the lists as seen cannot count as missed."""
        fresh = self.clicked & ~self.candidates.among(self.seen)
        return union(Cells(*(column[fresh] for column in self.candidates)))


def rows_to_judge(model: StoredModel, config: Config, test_log: str | None) -> Judged:
    test = _from_log(model, test_log, config) if test_log else _held_out(model, config.evaluation)
    if (sample := model.sample()) is None:
        return test
    row = to_numpy(pc.index_in(sample["user"], strings(test.users.ids)).fill_null(-1))
    fitted = Cells(row[row >= 0], to_numpy(sample["item"])[row >= 0])
    kept = ~test.candidates.among(fitted)
    if test_log and not test.clicked[kept].any():
        raise UplError(
            f"The model was calibrated on every click of {shown(test_log)}. Give another log."
        )
    return dataclasses.replace(
        test,
        seen=union(test.seen, fitted),
        candidates=Cells(*(column[kept] for column in test.candidates)),
        clicked=test.clicked[kept],
        fitted_on=int(np.count_nonzero(~kept)),
    )


def _held_out(model: StoredModel, settings: EvaluationSettings) -> Judged:
    users = find_users(model, sample_of_model(model, settings.max_users))
    clicked = np.ones(len(users.held_out.row), bool)
    return Judged(users, users.clicks, users.held_out, clicked, len(model.items))


def _from_log(model: StoredModel, location: str, config: Config) -> Judged:
    opened = open_test_log(location, config.input)
    opened.announce(warn_if_unruled=True)
    rows = sample_of_log(opened, config.evaluation.max_users)
    if not pc.any(rows["click"]).as_py():
        raise UplError(f"{shown(location)} has no clicks under the run's input settings.")
    user, item = (whole(rows[name]).dictionary_encode() for name in ("user", "item"))
    users = find_users(model, user.dictionary.to_pylist())
    index = item_places(model, item.dictionary.to_pylist())
    _warn("user", user.dictionary, users.known, model.users(0))
    _warn("item", item.dictionary, index >= 0, model.items)
    unknown = int(np.count_nonzero(index < 0))
    index[index < 0] = len(model.items) + np.arange(unknown)
    cells = Cells(to_numpy(user.indices), index[to_numpy(item.indices)])
    return Judged(users, users.seen, cells, to_numpy(rows["click"]), len(model.items) + unknown)


def _warn(kind: str, ids: pa.Array, known: Array, ours: pa.Table) -> None:
    theirs = ids.filter(~known)[:3].to_pylist()
    warn_if_unmatched(kind, int(known.sum()), len(ids), theirs, ours["id"][:3].to_pylist())
