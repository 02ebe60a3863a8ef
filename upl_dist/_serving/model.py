"""A trained model, for use from Python."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from upl_dist._base.console import show_notebook_log
from upl_dist._base.errors import UplError
from upl_dist._method import Array
from upl_dist._serving.arguments import as_history, as_ids, hold_stream, is_one, read_filter_rows
from upl_dist._serving.filters.user_filters import UserFilter, warn_of_strangers, warn_of_unlisted
from upl_dist._serving.ids.lookup import find_users
from upl_dist._serving.ids.respelling import match_known_items, respell_users
from upl_dist._serving.lists.labels import Labels
from upl_dist._serving.lists.queries import ItemQueries
from upl_dist._serving.lists.recommender import Recommender, find_allowed_items, notice_unknown
from upl_dist._serving.search.top_k import Cells, score_exactly
from upl_dist._serving.users.repeats import Mix, rank_repeats
from upl_dist._serving.users.rows import find_rows
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores

Id = str | int
Ids = Id | Iterable[Id]


class Model:
    """A trained model, as `load` and `run` return it.

    Ids are those of the log. An integer stands for its digits, and an unknown id for the one known
    id that is the same number, as 7 for 007. A pickled or copied model holds only its location, so
    it is cheap to send to a process of the same release that can reach the run folder.
    """

    def __init__(self, stored: StoredModel) -> None:
        self._stored = stored
        self._last_filter: tuple[object, Array | None] = [None, None], None
        self._labels: dict[str, Labels] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the model's location, and opens the same files."""
        return Model, (self._stored,)

    def __repr__(self) -> str:
        stored = self._stored
        score = stored.summary.best.validation
        facts = [
            f"{sum(stored.buckets.users):,} users",
            f"{len(stored.items):,} items",
            f"{stored.config.train.dim} factors",
            "no validation" if score is None else f"validation score {score:.4f}",
        ]
        facts += [f"debias {stored.dial.debias:g}"] if stored.dial else []
        facts += ["calibrated"] * bool(stored.calibration and stored.calibration.summary.applied)
        return f"<{stored.config.method} model of {', '.join(facts)}, at {stored.run}>"

    def recommend(
        self,
        users: Ids,
        k: int = 10,
        *,
        keep_seen: bool = False,
        allow: Any = None,
        deny: Any = None,
        history: Any = None,
        only_new: bool = False,
        min_new: int = 0,
        show: str | Sequence[str] | None = None,
        debias: float | None = None,
        only: Literal["repeats", "discoveries"] | None = None,
        min_repeats: int = 0,
        min_discoveries: int = 0,
    ) -> pa.Table:
        """Each user's best items, by exact search.

        Args:
            users: One id, or n of them in a list, array, Series, DataFrame or Arrow column. An
                unknown user without a history gets the list for newcomers, with a warning.
            k: The length of a list. It is shorter where fewer items are left.
            keep_seen: Whether a list may hold items that its user has clicked. With
                `input.repeats=keep` it always may.
            allow: The only items that may be recommended: ids for everyone, or each user's own, as
                a mapping from users to lists or a table of user and item rows. A user who has no
                list there gets no item.
            deny: Items that are never recommended, in the same forms. Unknown ids in either draw
                a warning.
            history: Clicks that the model has not seen, to which their users' vectors are fitted
                anew: a mapping or Series from users to items, or a table of user and item rows.
            only_new: Whether to recommend only new items: those without a training click.
            min_new: How many places of each list to reserve for new items.
            show: One or more columns of the catalogue or the log, whose text follows each item.
            debias: From 0, for the most clicks, to 1, for UPL's estimate of relevance. If unset,
                it is what the run chose. Other methods and calibrated models have no such dial.
            only: One of the two kinds in the lists of a model with `input.repeats=keep`: repeats
                are items that the user has had, and discoveries all others.
            min_repeats: How many places of each list to reserve for repeats.
            min_discoveries: The same for discoveries.

        Returns:
            A table of at most n × k rows, in the order of `users` and then by rank. Its columns
            are user and item (text), rank (int32, from 1) and score (float32). With
            `input.repeats=keep`, repeat (bool) follows.

        Raises:
            UplError: An argument has the wrong type, `allow` or `history` has no known item, or
                the model has no dial or no repeats.
        """
        with show_notebook_log():
            ids, flat = (
                self._ids(users, "user"),
                {"allow": hold_stream(allow), "deny": hold_stream(deny)},
            )
            user_lists = {
                name: lists
                for name in flat
                if (lists := self._make_user_filter(name, flat[name], ids))
            }
            allowed = self._allowed(**flat | dict.fromkeys(user_lists))
            recommender = self._unfiltered.among(allowed, only_new, min_new).filter_per_user(
                user_lists
            )
            recommender = recommender.show_labels(self._open_labels(show)).with_debias(debias)
            recommender = recommender.with_mix(Mix(only, min_repeats, min_discoveries))
            clicks = as_history(history, self._stored)
            table = recommender.recommend_to_users(ids, k, keep_seen, clicks)
            warn_of_unlisted(recommender.unlisted)
        return table

    def similar_items(
        self,
        items: Ids,
        k: int = 10,
        *,
        allow: Ids | None = None,
        deny: Ids | None = None,
        only_new: bool = False,
        min_new: int = 0,
        show: str | Sequence[str] | None = None,
    ) -> pa.Table:
        """Each item's nearest others, by the cosine of their trained vectors.

        Args:
            items: One id, or n of them.
            k: The length of a list.
            allow: The ids of the only items that may be in a list.
            deny: The ids of items that are in no list.
            only_new: As in `recommend`.
            min_new: As in `recommend`.
            show: One or more columns of the catalogue or the log, whose text follows both ids.

        Returns:
            A table of at most n × k rows, in the order of `items` and then by rank. Its columns
            are item and similar (text), rank (int32, from 1) and score (float32, the cosine).

        Raises:
            UplError: An item is unknown, `allow` has no known item, or the ranker is an MLP.
        """
        finder = self._by_cosine.among(self._allowed(allow, deny), only_new, min_new)
        finder = finder.show_labels(self._open_labels(show))
        return finder.recommend_to_users(self._ids(items, "item"), k, False)

    @overload
    def score(  # type: ignore[overload-overlap]
        self, users: Id, items: Id, *, debias: float | None = None
    ) -> float: ...
    @overload
    def score(
        self, users: Ids, items: Ids, *, debias: float | None = None
    ) -> NDArray[np.float32]: ...
    def score(
        self, users: Ids, items: Ids, *, debias: float | None = None
    ) -> float | NDArray[np.float32]:
        """The score of each user with the item in the same place, as `recommend` has it.

        Args:
            users: One id, or n of them. An unknown one is scored as a newcomer, with a warning.
            items: One id, or n of them. A single id on either side goes with all of the other.
            debias: As in `recommend`.

        Returns:
            A float if both are single ids, and otherwise a float32 array of shape (n,).

        Raises:
            UplError: An item is unknown, the two lengths differ, or the model has no dial.
        """
        found, places = (
            find_users(self._stored.with_debias(debias), self._ids(users, "user")),
            match_known_items(self._stored, self._ids(items, "item")),
        )
        sizes = len(found.ids), len(places)
        if sizes[0] != sizes[1] and 1 not in sizes:
            raise UplError(
                f"Cannot pair {sizes[0]} users with {sizes[1]} items. Give as many, or one."
            )
        notice_unknown(self._stored, found)
        vectors = self._stored.item_vectors[places]
        scores = score_exactly(found.vectors, vectors, self._stored.layers)
        if self._stored.summary.repeats:
            repeats = rank_repeats(self._stored, find_rows(self._stored, found.ids))
            cells = Cells(*np.broadcast_arrays(np.arange(sizes[0]), places))
            scores = repeats.overrule(self._unfiltered.exact_search, found.vectors, cells, scores)
        return float(scores[0]) if is_one(users) and is_one(items) else scores

    def _make_user_filter(self, name: str, given: Any, asked: list[str]) -> UserFilter | None:
        if given is None or not (found := read_filter_rows(name, given, self._stored, asked)):
            return None
        if not len(found[1]):
            warn_of_strangers(self._stored, name, found[0], asked)
        return UserFilter.of(self._stored, name, found[1])

    def _allowed(self, allow: Ids | None, deny: Ids | None) -> Array | None:
        """A server often gives the same long list with every call, and it is looked up once."""
        if allow is None and deny is None:
            return None
        last, allowed = self._last_filter
        with contextlib.suppress(TypeError, ValueError):  # An array is not simply equal or not.
            if all(isinstance(ids, list | None) for ids in (allow, deny)) and [allow, deny] == last:
                return allowed
        lists = [None if ids is None else self._ids(ids, "item") for ids in (allow, deny)]
        if lists != last:
            allowed = find_allowed_items(self._stored, *lists)
            self._last_filter = lists, allowed
        return allowed

    def _open_labels(self, show: str | Sequence[str] | None) -> list[Labels]:
        columns: Any = [] if show is None else [show] if is_one(show) else list(show)
        for column in set(columns).difference(self._labels):
            self._labels[column] = Labels(self._stored, column)
        return [self._labels[column] for column in columns]

    def _ids(self, ids: Ids, role: str) -> list[str]:
        texts = as_ids(ids, role, self._stored)
        return respell_users(self._stored, texts) if role == "user" else texts

    @cached_property
    def _unfiltered(self) -> Recommender:
        return Recommender(self._stored, threads=count_usable_cores())

    @cached_property
    def _by_cosine(self) -> Recommender:
        return Recommender(self._stored, count_usable_cores(), ItemQueries)


def load(run: str | os.PathLike[str]) -> Model:
    """Open a trained model, without Spark or TensorFlow. Local vectors are memory-mapped.

    Args:
        run: The path or URI of a run folder, or of a pointer to one.

    Returns:
        Its current model, with any calibration and added items. Retraining does not change it,
        and on a disk it goes on working if the run is removed.

    Raises:
        UplError: The folder is no run, has no finished model, or is damaged.
    """
    return Model(StoredModel.open_to_serve(run))
