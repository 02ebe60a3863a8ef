"""The rows that a model is evaluated on: its held-out clicks, or a test log."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config import Config
from upl_dist._config.schema import EvaluationSettings
from upl_dist._evaluation.samples import (
    merge_repeated_rows,
    respell_rows,
    sample_log_rows,
    sample_model_users,
)
from upl_dist._evaluation.screening import find_rows_in_reach
from upl_dist._logs import open_test_log, warn_if_unmatched
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import Users, find_items, find_users, unite
from upl_dist._serving.ids.run_ids import describe_ids
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.search.top_k import NO_CELLS, Cells, Lists
from upl_dist._serving.users.repeats import Mix, Repeats, rank_repeats
from upl_dist._serving.users.rows import find_rows, list_cells
from upl_dist._store.arrays import as_one_chunk, from_strings, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores

CALIBRATED_ON = "used_by_the_calibration"


@dataclasses.dataclass(frozen=True)
class EvaluationRows:
    """Items that the model lacks are numbered on from its own."""

    recommender: Recommender
    """Of the model. It makes every list that is measured, as it does those that are served."""
    users: Users
    seen: Cells
    candidates: Cells
    clicked: Array
    n_items: int
    unknown_items: list[str] = dataclasses.field(default_factory=list)
    """The ids of those."""
    unusable: dict[str, int] = dataclasses.field(default_factory=dict)
    """How many rows are not among the candidates, by the reason."""
    is_held_out: bool = False
    repeatable: Cells = NO_CELLS
    """The seen cells in which a click counts all the same."""
    repeats: Repeats | None = None
    """Those that the model ranks."""

    @cached_property
    def barred(self) -> Cells:
        """What no list may hold."""
        return self.seen.where(~self.seen.among(self.repeatable))

    @cached_property
    def relevant(self) -> Cells:
        """An item that is left out of the lists as seen cannot count as missed."""
        fresh = self.clicked & ~self.candidates.among(self.barred)
        return unite(Cells(*(column[fresh] for column in self.candidates)))

    @cached_property
    def groups(self) -> dict[str, Array]:
        """The rows of the users with something to find, by whether the model knows their clicks."""
        rows = np.unique(self.relevant.row)
        is_returning = np.isin(rows, self.users.clicks.row)
        return {"returning_users": rows[is_returning], "new_users": rows[~is_returning]}

    def with_repeats(self, repeats: Repeats | None) -> "EvaluationRows":
        """With None, only discoveries are listed and count."""
        repeatable = repeats.cells if repeats else NO_CELLS
        return dataclasses.replace(self, repeatable=repeatable, repeats=repeats)

    def keep_rows(self, kept: Array, reason: str) -> "EvaluationRows":
        """`reason` says why the other candidates are left out."""
        unusable = self.unusable | {reason: int(np.count_nonzero(~kept))}
        candidates, clicked = self.candidates.where(kept), self.clicked[kept]
        return dataclasses.replace(self, candidates=candidates, clicked=clicked, unusable=unusable)

    def count_seen_clicks(self) -> int:
        return int(self.clicked.sum()) - len(self.relevant.row)

    def count_left_out(self) -> dict[str, int]:
        """The rows that count for no list, by the reason."""
        counts = {"already_seen": self.count_seen_clicks(), **self.unusable}
        return {reason: rows for reason, rows in counts.items() if rows}

    def choose_headline(self, k: int) -> str:
        """The order of a user's own rows says most, if most users have rows of both kinds."""
        with_clicks = np.unique(self.candidates.row[self.clicked])
        with_both = np.isin(with_clicks, self.candidates.row[~self.clicked])
        if 2 * np.count_nonzero(with_both) > len(with_clicks):
            return "shown_ndcg@5"
        return f"recall@{k}"

    def for_model(self, model: StoredModel) -> "EvaluationRows":
        """The same rows, for another version of the model that has the same items."""
        users = find_users(model, self.users.ids)
        return dataclasses.replace(self, recommender=open_recommender(model), users=users)

    def make_lists(self, k: int) -> Lists:
        """Every list that has a hit, and some others."""
        rows = np.unique(self.relevant.row)
        seen, relevant = self.seen.take_rows(rows), self.relevant.take_rows(rows)
        search, vectors = self.recommender.exact_search, self.users.vectors[rows]
        rows = rows[find_rows_in_reach(search, vectors, k, seen, relevant)]
        rows = np.union1d(rows, self.relevant.row[self.relevant.among(self.repeatable)])
        return self.make_lists_for(rows, k)

    def make_lists_for(
        self, rows: Array, k: int, debias: float | None = None, only: str | None = None
    ) -> Lists:
        """Of some ascending rows. A relevant item loses its ties."""
        mix = Mix(only if self.repeats else "discoveries")
        recommender = self.recommender.with_debias(debias).with_mix(mix)
        ids = [self.users.ids[row] for row in rows.tolist()]
        vectors = (
            self.users.vectors[rows] if debias is None else recommender.queries.find(ids).vectors
        )
        users = Users(ids, vectors, self.users.known[rows], self.seen.take_rows(rows), NO_CELLS)
        repeats = self.repeats and self.repeats.take_rows(rows)
        lists = recommender.lists(users, k, last=self.relevant.take_rows(rows), repeats=repeats)
        return lists._replace(row=rows[lists.row])

    def measure_recall(self, lists: Lists, rows: Array) -> float:
        """The mean over some users who have something to find."""
        is_hit = self.relevant.among(Cells(lists.row, lists.item))
        hits, clicks = np.bincount(self.relevant.row, is_hit), np.bincount(self.relevant.row)
        return float(np.mean(hits[rows] / clicks[rows]))


def open_recommender(model: StoredModel) -> Recommender:
    return Recommender(model, count_usable_cores())


def read_evaluation_rows(
    model: StoredModel, config: Config, test_log: str | None, rival: StoredModel | None = None
) -> EvaluationRows:
    """A test log's rows that the model or its `rival` was trained on are no repeats."""
    test = (
        _read_test_log(model, test_log, config, rival)
        if test_log
        else _read_held_out(model, config.evaluation)
    )
    if model.summary.repeats:
        part: Literal["all", "training"] = "all" if test_log else "training"
        test = test.with_repeats(rank_repeats(model, find_rows(model, test.users.ids, part), part))
    if not model.calibration:
        return test
    fitted = read_calibration_cells(model, test.users.ids)
    kept = ~test.candidates.among(fitted)
    if test_log and not test.clicked[kept].any():
        raise UplError(
            f"The model was calibrated on every click of {format_location(test_log)}. Give another "
            "log."
        )
    return dataclasses.replace(test.keep_rows(kept, CALIBRATED_ON), seen=unite(test.seen, fitted))


def read_calibration_cells(model: StoredModel, user_ids: Sequence[str]) -> Cells:
    """Those of some users' cells that the model's calibration was fitted on."""
    if (sample := model.read_sample()) is None:
        return NO_CELLS
    row = to_numpy(pc.index_in(sample["user"], from_strings(user_ids)).fill_null(-1))
    return Cells(row[row >= 0], to_numpy(sample["item"])[row >= 0])


def _read_held_out(model: StoredModel, settings: EvaluationSettings) -> EvaluationRows:
    users = find_users(model, sample_model_users(model, settings.max_users))
    held_out = users.held_out
    if model.summary.has_rows:
        held_out = unite(list_cells(find_rows(model, users.ids, "held_out").select_targets()))
    clicked = np.ones(len(held_out.row), bool)
    return EvaluationRows(
        open_recommender(model),
        users,
        users.clicks,
        held_out,
        clicked,
        len(model.items),
        is_held_out=True,
    )


def _read_test_log(
    model: StoredModel, location: str, config: Config, rival: StoredModel | None
) -> EvaluationRows:
    with_repeats = [one for one in (model, rival) if one and one.summary.repeats]
    run, needs_time = describe_ids(model, config.input), None if with_repeats else False
    opened = open_test_log(location, config.input, run, needs_time)
    opened.announce(warn_of_non_clicks=True)
    rows, unusable = sample_log_rows(opened, config.evaluation.max_users)
    if not pc.any(rows["click"]).as_py():
        raise UplError(f"{format_location(location)} has no clicks under the run's input settings.")
    rows, is_old = respell_rows(model, rows), np.zeros(len(rows), bool)
    for one in with_repeats:
        is_old |= _find_trained_on(one, rows)
    later = rows.filter(~is_old)
    if not pc.any(later["click"]).as_py():
        raise UplError(f"{format_location(location)} has only clicks that were trained on.")
    rows = merge_repeated_rows(later)
    unusable |= {"trained_on": int(is_old.sum()), "repeat": len(later) - len(rows)}
    user, item = (as_one_chunk(rows[name]).dictionary_encode() for name in ("user", "item"))
    users = find_users(model, user.dictionary.to_pylist())
    index = find_items(model, item.dictionary.to_pylist())
    _warn("user", user.dictionary, users.known, model.users(0))
    _warn("item", item.dictionary, index >= 0, model.items)
    unknown = item.dictionary.filter(index < 0).to_pylist()
    index[index < 0] = len(model.items) + np.arange(len(unknown))
    cells = Cells(to_numpy(user.indices), index[to_numpy(item.indices)])
    clicked, n_items = to_numpy(rows["click"]), len(model.items) + len(unknown)
    return EvaluationRows(
        open_recommender(model), users, users.seen, cells, clicked, n_items, unknown, unusable
    )


def _find_trained_on(model: StoredModel, rows: pa.Table) -> Array:
    """Whether each row is no later than one of its user and item that the model has."""
    user, item = (as_one_chunk(rows[name]).dictionary_encode() for name in ("user", "item"))
    stored = find_rows(model, user.dictionary.to_pylist())
    if stored.time is None or not len(stored):
        return np.zeros(len(rows), bool)
    keys = list_cells(stored).keys()
    order = np.lexsort((np.nan_to_num(stored.time, nan=-np.inf), keys))
    keys, times = keys[order], stored.time[order]
    items = find_items(model, item.dictionary.to_pylist())[to_numpy(item.indices)]
    wanted = Cells(to_numpy(user.indices), np.maximum(items, 0)).keys()
    last = np.searchsorted(keys, wanted, "right") - 1
    time = to_numpy(rows["time"].cast(pa.float64(), safe=False).fill_null(np.nan))
    return np.asarray((items >= 0) & (keys[last] == wanted) & (time <= times[last]))


def _warn(kind: str, ids: pa.Array, known: Array, ours: pa.Table) -> None:
    theirs = ids.filter(~known)[:3].to_pylist()
    warn_if_unmatched(kind, int(known.sum()), len(ids), theirs, ours["id"][:3].to_pylist())
