"""Scores anyone's vectors in one way."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from upl_dist._evaluation.exposure import assign_popularity_groups, read_popularity
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import find_items, find_users
from upl_dist._serving.search.top_k import Cells, Search
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

Vectors = tuple[Array, Array]
"""Of users and items, in the order of a run's indices."""
Test = Mapping[str, Sequence[str]]
"""Each user's items."""

_MOST_VALIDATION_USERS = 10_000


def read_lists(path: str) -> dict[str, list[str]]:
    """A file whose lines are a user, then that user's items."""
    lines = map(str.split, Path(path).read_text().splitlines())
    return {user: items for user, *items in lines if items}


def read_test(path: Path) -> Test:
    """A Parquet file with the columns `user` and `item`."""
    by_user = pq.read_table(path).group_by("user").aggregate([("item", "list")]).to_pylist()
    return {str(row["user"]): list(map(str, row["item_list"])) for row in by_user}


def vectors_of(run: Run, before_refit: bool = False, debias: float | None = None) -> Vectors:
    """The `before_refit` ones have not learnt from the run's held-out clicks."""
    model = StoredModel(run).before_refit() if before_refit else StoredModel(run)
    model = model.with_debias(debias)
    users = [model.read_user_vectors(model.users(bucket)) for bucket in range(len(model.buckets))]
    return np.concatenate(users), np.asarray(model.item_vectors)


class Trade(NamedTuple):
    recall: float
    long_tail: float
    """The share of the lists on the least clicked items that have a third of the clicks."""
    tail_recall: float
    """The share of the test's clicks on those items that the lists find."""
    coverage: float
    margin: float
    """Half of the recall's 95% interval."""

    def __str__(self) -> str:
        return f"{self.recall:.4f} ({self.long_tail:.0%})"


class Judge:
    def __init__(self, run: Run) -> None:
        model = StoredModel(run).before_refit()
        ids = [u for b in range(len(model.buckets)) for u in model.users(b)["id"].to_pylist()]
        self._users, self._model = find_users(model, ids), model
        self._popularity = read_popularity(StoredModel(run))[: len(model.items)]
        # A user with no training click says nothing about a model, only about its fallback.
        trained, held_out = np.unique(self._users.clicks.row), self._users.held_out
        self._rows = {ids[row]: row for row in trained.tolist()}
        self._held_out = Cells(*(column[np.isin(held_out.row, trained)] for column in held_out))

    def validation(self, vectors: Vectors) -> float:
        """Recall@20 on the clicks that the run holds out."""
        rows = np.unique(self._held_out.row)
        rows = rows[:: 1 + len(rows) // _MOST_VALIDATION_USERS]
        wanted, clicks = self._held_out.take_rows(rows), self._users.clicks.take_rows(rows)
        return _recall(wanted, _top((vectors[0][rows], vectors[1]), clicks))

    def test(self, vectors: Vectors, *tests: Mapping[str, Iterable[str]]) -> list[float]:
        """Recall@20 on each test, over the users with a training click."""
        top = _top(vectors, self._users.seen)
        return [_recall(self._cells(test), top) for test in tests]

    def among(self, vectors: Vectors, test: Mapping[str, Iterable[str]], allowed: Array) -> float:
        """The same with only some items in the lists."""
        return _recall(self._cells(test), _top(vectors, self._users.seen, allowed))

    def shares(
        self, vectors: Vectors, test: Mapping[str, Iterable[str]], some: Array
    ) -> list[float]:
        """What some items get of the lists of the test's users, and of its clicks."""
        wanted, top = self._cells(test), _top(vectors, self._users.seen)
        listed = some[top.item[np.isin(top.row, wanted.row)]]
        return [listed.mean(), np.append(some, False)[wanted.item].mean()]

    def open_trade(self, test: Mapping[str, Iterable[str]]) -> Callable[[Vectors], Trade]:
        """It makes lists for the test's users alone."""
        rows = np.unique(self._cells(test).row)
        wanted, seen = self._cells(test).take_rows(rows), self._users.seen.take_rows(rows)
        in_tail = assign_popularity_groups(self._popularity) == 0
        wanted_in_tail = wanted.where((wanted.item >= 0) & in_tail[wanted.item])

        def measure_trade(vectors: Vectors) -> Trade:
            top = _top((vectors[0][rows], vectors[1]), seen)
            recalls = _recall_by_user(wanted, top)
            return Trade(
                recall=float(recalls.mean()),
                long_tail=float(in_tail[top.item].mean()),
                tail_recall=float(wanted_in_tail.among(top).mean()),
                coverage=len(np.unique(top.item)) / len(in_tail),
                margin=float(1.96 * recalls.std() / np.sqrt(len(recalls))),
            )

        return measure_trade

    def _cells(self, test: Mapping[str, Iterable[str]]) -> Cells:
        pairs = [
            (self._rows[u], i) for u, clicked in test.items() if u in self._rows for i in clicked
        ]
        rows, items = zip(*pairs, strict=True)
        return Cells(np.array(rows), find_items(self._model, items))


def _top(vectors: Vectors, seen: Cells, allowed: Array | None = None) -> Cells:
    lists = Search(vectors[1]).top(vectors[0], 20, seen, threads=2, allowed=allowed)
    return Cells(lists.row, lists.item)


def _recall(wanted: Cells, top: Cells) -> float:
    return float(_recall_by_user(wanted, top).mean())


def _recall_by_user(wanted: Cells, top: Cells) -> Array:
    hit = wanted.among(top) & (wanted.item >= 0)
    hits, clicks = np.bincount(wanted.row, hit), np.bincount(wanted.row)
    return hits[clicks > 0] / clicks[clicks > 0]
