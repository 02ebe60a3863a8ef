"""Scores the items that users have had, and gives them their places in the lists."""

from typing import Literal, NamedTuple

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.repeats import Clock, Sales, describe_repeats, describe_users
from upl_dist._serving.search.top_k import NO_CELLS, Cells, Lists, Search, take_best
from upl_dist._serving.users.rows import list_cells
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

KINDS = ("repeats", "discoveries")
_LEAST_DEVIATION = 1e-3


class Repeats(NamedTuple):
    """Users' own items, each with the standard score that a discovery as likely would have."""

    cells: Cells
    standard: Array
    reference_items: Array

    def where(self, kept: Array) -> "Repeats":
        return self._replace(cells=self.cells.where(kept), standard=self.standard[kept])

    def take_rows(self, rows: Array) -> "Repeats":
        kept = self.where(np.isin(self.cells.row, rows))
        return kept._replace(cells=kept.cells.take_rows(rows))

    def score(self, search: Search, users: Array) -> Array:
        """On the scale of these users' other scores, wherever the dial stands."""
        mean, deviation = measure_scale(search, users, self.reference_items)
        return (mean[self.cells.row] + deviation[self.cells.row] * self.standard).astype(np.float32)

    def top(self, search: Search, users: Array, k: int, last: Cells = NO_CELLS) -> Lists:
        return take_best(k, self.cells, self.score(search, users), last)

    def overrule(self, search: Search, users: Array, cells: Cells, scores: Array) -> Array:
        """The scores of some cells, with their own for those that are repeats."""
        scores, is_repeat = scores.copy(), cells.among(self.cells)
        places = np.searchsorted(self.cells.keys(), cells.keys()[is_repeat])
        scores[is_repeat] = self.score(search, users)[places]
        return scores


def measure_scale(search: Search, users: Array, reference_items: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each user's scores."""
    blocks = np.array_split(users, len(users) // 1024 + 1)
    scores = np.concatenate([search.score_items(block, reference_items) for block in blocks])
    return scores.mean(axis=1), np.maximum(scores.std(axis=1), _LEAST_DEVIATION)


def describe_own_items(
    model: StoredModel, rows: Interactions, clock: Clock, part: Literal["all", "training"]
) -> tuple[Cells, Array]:
    """Each (user, item) of the rows, and its features."""
    cells, all_sales = list_cells(rows.select(rows.is_first)), to_numpy(model.sales[part])
    sales, is_logged = np.zeros((len(cells.item), all_sales.shape[1])), cells.item < len(all_sales)
    sales[is_logged] = all_sales[cells.item[is_logged]]
    return cells, describe_repeats(rows, clock, Sales(*sales.T))


def rank_repeats(
    model: StoredModel, rows: Interactions, part: Literal["all", "training"] = "all"
) -> Repeats:
    """For a user with later rows than the model's, the time is that of the last."""
    fitted = model.summary.repeats
    assert fitted
    clock = Clock.of(fitted.period, with_held_out=part == "all")
    now = np.full(rows.n_users, clock.now, float)
    np.fmax.at(now, rows.user, rows.get("time"))
    clock = clock._replace(now=now[rows.user])
    cells, features = describe_own_items(model, rows, clock, part)
    standard = fitted.ranker.predict(features, describe_users(rows, clock)[cells.row])
    return Repeats(cells, standard, np.array(fitted.reference_items))


class Mix(NamedTuple):
    """What was asked of the two kinds in a list."""

    only: str | None = None
    min_repeats: int = 0
    min_discoveries: int = 0

    def check(self, model: StoredModel) -> None:
        if self.only not in (None, *KINDS):
            raise UplError(f"only must be 'repeats' or 'discoveries', not {self.only!r}.")
        for kind, places in zip(KINDS, self[1:], strict=True):
            if not hasattr(places, "__index__") or places < 0:
                raise UplError(f"min_{kind} must be an integer of 0 or more, not {places!r}.")
            if places and self.only not in (None, kind):
                raise UplError(f"A list of only {self.only} has no place to reserve for {kind}.")
        if (self.only == "repeats" or self.min_repeats) and not model.summary.repeats:
            raise UplError(
                f"{model.run} cannot rank repeats, as it was trained with input.repeats=merge. "
                "Run it again with input.repeats=keep."
            )
