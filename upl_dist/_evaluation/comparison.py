"""Compares a model with another, or with a table of lists, user by user on the same rows.

What either side has seen is in neither's lists, and is no click to find. But if either keeps
repeats, every click of a test log counts, and each side lists what it would serve. Items are
numbered as in our model's evaluation rows.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config import Config
from upl_dist._evaluation.list_table import read_list_table
from upl_dist._evaluation.measures import ByUser, Contender, measure_by_subset, score_cells
from upl_dist._evaluation.rows import (
    EvaluationRows,
    open_recommender,
    read_calibration_cells,
    read_evaluation_rows,
)
from upl_dist._evaluation.uncertainty import count_users_for_ab_test, estimate_difference
from upl_dist._logs import warn_if_unmatched
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import find_items, find_users, unite
from upl_dist._serving.search.top_k import Cells, Lists
from upl_dist._serving.users.repeats import rank_repeats
from upl_dist._serving.users.rows import find_rows
from upl_dist._store.arrays import as_one_chunk, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import find_run


class Paired(NamedTuple):
    ours: ByUser
    theirs: ByUser
    """Both are empty if no click is left to find."""
    test: EvaluationRows
    k: int


def compare(model: StoredModel, other: str, config: Config, test_log: str) -> dict[str, Any]:
    """`other` is the location of a run, a pointer or a table."""
    other_run = find_run(other)
    other_model = StoredModel(other_run) if other_run else None
    test = read_evaluation_rows(model, config, test_log, other_model)
    if other_model:
        ours, theirs, test, k = pair_with_model(model, other_model, test, config)
    else:
        ours, theirs, test, k = _pair_with_table(model, other, test, config)
    if not ours:
        raise UplError(
            f"No click of {format_location(test_log)} is new to both sides and has a user with "
            "both lists. Give a log that is later than both."
        )
    headline = test.choose_headline(k)
    headline = headline if headline in theirs else f"recall@{k}"
    names = dict.fromkeys([headline, f"recall@{k}", f"ndcg@{k}", f"snips_recall@{k}"])
    return {
        "run": str(model.run),
        "against": str(other_run or format_location(other)),
        "test": format_location(test_log),
        "users": len(ours[f"recall@{k}"]),
        "clicks": len(test.relevant.row),
        "rows_left_out": test.count_left_out(),
        "headline": headline,
        "metrics": {name: summarise_pair(ours[name], theirs[name]) for name in names},
        "ab_test_users": count_users_for_ab_test(ours[headline], theirs[headline]),
    }


def summarise_pair(ours: Array, theirs: Array) -> dict[str, Any]:
    means = {"ours": float(ours.mean()), "theirs": float(theirs.mean())}
    return means | estimate_difference(ours, theirs)


def pair_with_model(
    model: StoredModel,
    other: StoredModel,
    test: EvaluationRows,
    config: Config,
) -> Paired:
    """`test` is of `model`. On held-out rows, a model has not seen its own held-out clicks.

    Repeats are left out of those, since the other model may have counted the very same rows.
    """
    ids, k = test.users.ids, config.evaluation.k[-1]
    their_users, numbering = find_users(other, ids), _Numbering(model, test)
    learnt = their_users.clicks if test.is_held_out else their_users.seen
    their_seen = unite(learnt, read_calibration_cells(other, ids))
    their_repeats = None
    if (test.repeats or other.summary.repeats) and not test.is_held_out:
        test = dataclasses.replace(test, repeatable=test.users.seen)
        if other.summary.repeats:
            their_repeats = rank_repeats(other, find_rows(other, ids))
    else:
        test = _leave_out(test.with_repeats(None), numbering.to_ours(other, their_seen))
    seen = unite(their_seen, _keep_known(numbering.to_theirs(other, test.barred)))
    relevant = _keep_known(numbering.to_theirs(other, test.relevant))
    clicked = np.ones(len(relevant.row), bool)
    as_theirs = EvaluationRows(
        open_recommender(other), their_users, seen, relevant, clicked, len(other.items)
    ).with_repeats(their_repeats)
    their_lists = as_theirs.make_lists(k)
    listed = numbering.to_ours(other, Cells(their_lists.row, their_lists.item))
    scores = None
    if not test.clicked.all():
        scores = score_cells(other, as_theirs, numbering.to_theirs(other, test.candidates))
    theirs = Contender(their_lists._replace(item=listed.item), scores)
    return _measure_both(model, test, theirs, config, k)


def _pair_with_table(
    model: StoredModel, location: str, test: EvaluationRows, config: Config
) -> Paired:
    table = read_list_table(model, location, config.input, test.users.ids)
    if not len(table):
        raise UplError(
            f"{format_location(location)} has a list for no user of the test, such as "
            f"{test.users.ids[0]!r}."
        )
    items, numbering = as_one_chunk(table["item"]).dictionary_encode(), _Numbering(model, test)
    numbers = numbering.number(items.dictionary.to_pylist())
    is_known = numbers < len(model.items)
    unknown, known = items.dictionary.filter(~is_known)[:3], model.items["id"][:3]
    warn_if_unmatched("item", is_known.sum(), len(numbers), unknown.to_pylist(), known.to_pylist())
    listed = Cells(to_numpy(table["row"]).astype(np.int64), numbers[to_numpy(items.indices)])
    is_first = np.isin(np.arange(len(table)), np.unique(listed.keys(), return_index=True)[1])
    listed = listed.where(is_first)
    # Lists are compared at the length that the table's usually have, if that is the shorter.
    k = min(config.evaluation.k[-1], int(np.median(np.unique(listed.row, return_counts=True)[1])))
    row, item = listed.where(~listed.among(test.barred))
    rank = np.arange(1, len(row) + 1) - np.searchsorted(row, row)
    lists = Lists(*(column[rank <= k] for column in (row, item, rank, -rank)))
    test = test.keep_rows(np.isin(test.candidates.row, listed.row), "user_without_a_list")
    lengths = np.bincount(lists.row, minlength=len(test.users.ids))
    return _measure_both(model, test, Contender(lists), config, k, lengths)


def _leave_out(test: EvaluationRows, cells: Cells) -> EvaluationRows:
    """Of the lists and of the test's rows."""
    is_new = ~test.candidates.among(cells) | test.candidates.among(test.seen)
    test = test.keep_rows(is_new, "seen_by_the_other")
    return dataclasses.replace(test, seen=unite(test.seen, cells))


def _measure_both(
    model: StoredModel,
    test: EvaluationRows,
    theirs: Contender,
    config: Config,
    k: int,
    lengths: Array | None = None,
) -> Paired:
    """With the `lengths` of their lists, each of ours is cut to the same."""
    lists = test.make_lists(k)
    if lengths is not None:
        lists = lists.where(lists.rank <= lengths[lists.row])
    ours = Contender(lists)
    if theirs.scores is not None:
        ours = ours._replace(scores=score_cells(model, test, test.candidates))
    # An item that neither our model nor the test has may still take a place in their lists.
    n_items = max(test.n_items, int(theirs.lists.item.max(initial=0)) + 1)
    test = dataclasses.replace(test, n_items=n_items)
    settings = config.evaluation.model_copy(update={"k": [k]})
    by_user = (measure_by_subset(model, test, side, settings) for side in (ours, theirs))
    our_figures, their_figures = (by_subset.get("all", {}) for by_subset in by_user)
    return Paired(our_figures, their_figures, test, k)


def _keep_known(cells: Cells) -> Cells:
    return cells.where(cells.item >= 0)


class _Numbering:
    """Our model's items, then the test's others, then any that only the other side has."""

    def __init__(self, model: StoredModel, test: EvaluationRows) -> None:
        self._model = model
        self._others = {item: len(model.items) + n for n, item in enumerate(test.unknown_items)}

    def number(self, ids: list[str]) -> Array:
        numbers = find_items(self._model, ids)
        for place in np.flatnonzero(numbers < 0).tolist():
            next_number = len(self._model.items) + len(self._others)
            numbers[place] = self._others.setdefault(ids[place], next_number)
        return numbers

    def to_ours(self, other: StoredModel, cells: Cells) -> Cells:
        items, places = np.unique(cells.item, return_inverse=True)
        return Cells(cells.row, self.number(other.items["id"].take(items).to_pylist())[places])

    def to_theirs(self, other: StoredModel, cells: Cells) -> Cells:
        """With -1 for an item that the other model lacks."""
        ours = self._model.items["id"]
        ids = pa.chunked_array([*ours.chunks, pa.array(list(self._others), ours.type)])
        items, places = np.unique(cells.item, return_inverse=True)
        return Cells(cells.row, find_items(other, ids.take(items).to_pylist())[places])
