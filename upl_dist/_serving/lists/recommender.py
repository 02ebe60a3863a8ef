"""Turns users into tables of recommendations, the same way for the API, the command and Spark."""

import copy
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from upl_dist._base.console import has_reader
from upl_dist._base.errors import UplError
from upl_dist._method import Array
from upl_dist._serving.filters.user_filters import Matches, UserFilter
from upl_dist._serving.ids.lookup import History, Users, find_users, suggest_spelling, unite
from upl_dist._serving.ids.respelling import match_items
from upl_dist._serving.lists.labels import Labels
from upl_dist._serving.lists.queries import Queries, UserQueries
from upl_dist._serving.search.faiss_index import ApproximateSearch, Index
from upl_dist._serving.search.top_k import (
    NO_CELLS,
    Cells,
    Lists,
    Search,
    merge_best,
    merge_reserved,
)
from upl_dist._serving.users.repeats import Mix, Repeats, rank_repeats
from upl_dist._serving.users.rows import find_rows
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)


def check_k(k: int) -> None:
    if not hasattr(k, "__index__") or k < 1:
        raise UplError(f"k must be an integer of 1 or more, not {k!r}.")


def find_allowed_items(
    model: StoredModel, allow: Sequence[str] | None, deny: Sequence[str] | None
) -> Array | None:
    """Whether the two lists leave each item, or None for all."""
    if allow is None and not deny:
        return None
    kept = np.full(len(model.items), allow is None)
    for name, ids, verdict in (("allow", allow, True), ("deny", deny, False)):
        found = match_items(model, ids or [])
        kept[found[found >= 0]] = verdict
        if ids:
            Matches(len(ids), int(np.count_nonzero(found < 0)), ids[int(found.argmin())]).check(
                name
            )
    return kept


def find_new_items(model: StoredModel) -> Array:
    """Whether each item is without a training click."""
    if not (model.summary.catalogue or model.additions):
        raise UplError(f"{model.run} has no new items, as it was trained without features.items.")
    is_new = np.asarray(to_numpy(model.items["count"]) == 0)
    if not is_new.any():
        log.warning("Every item of the model has clicks, so none is new.")
    return is_new


class Recommender:
    def __init__(
        self, model: StoredModel, threads: int = 1, kind: type[Queries] = UserQueries
    ) -> None:
        self.model, self.queries, self._threads = model, kind(model), threads
        self.exact_search = self.queries.open_search()
        self._search: Search | ApproximateSearch = self.exact_search
        self._allowed: Array | None = None
        self._reserved: tuple[int, Array] | None = None
        self._mix = Mix()
        self._labels: Sequence[Labels] = ()
        self._user_filters: Mapping[str, UserFilter] = {}
        self.unlisted = 0
        """How many of the users so far had no row in the allow table, and so got no item."""

    def among(
        self, allowed: Array | None, only_new: bool = False, min_new: int = 0
    ) -> "Recommender":
        """One that recommends only those of `find_allowed_items`. It copies no vector."""
        if not hasattr(min_new, "__index__") or min_new < 0:
            raise UplError(f"min_new must be an integer of 0 or more, not {min_new!r}.")
        narrowed = copy.copy(self)
        narrowed._allowed = allowed
        if only_new or min_new:
            new = (
                find_new_items(self.model)
                if allowed is None
                else find_new_items(self.model) & allowed
            )
            narrowed._allowed = new if only_new else allowed
            narrowed._reserved = None if only_new else (min_new, new)
        return narrowed

    def with_debias(self, debias: float | None) -> "Recommender":
        """One that searches the same items from another point of the model's dial."""
        turned = copy.copy(self)
        turned.model = self.model.with_debias(debias)
        turned.queries = type(self.queries)(turned.model)
        return turned

    def with_threads(self, threads: int) -> "Recommender":
        threaded = copy.copy(self)
        threaded._threads = threads
        return threaded

    def with_index(self, index: Index, probes: int) -> "Recommender":
        """One that searches only so many of the index's clusters."""
        approximate = copy.copy(self)
        approximate._search = ApproximateSearch(self.exact_search, index, probes)
        return approximate

    def filter_per_user(self, lists: Mapping[str, UserFilter]) -> "Recommender":
        """One that also applies each user's own lists, named allow and deny."""
        narrowed = copy.copy(self)
        narrowed._user_filters, narrowed.unlisted = lists, 0
        return narrowed

    def show_labels(self, labels: Iterable[Labels]) -> "Recommender":
        labelled = copy.copy(self)
        labelled._labels = list({one.name: one for one in labels}.values())
        return labelled

    def with_mix(self, mix: Mix) -> "Recommender":
        """One that lists only repeats or only discoveries, or reserves places for them."""
        mix.check(self.model)
        mixed = copy.copy(self)
        mixed._mix = mix
        return mixed

    def lists(
        self,
        users: Users,
        k: int,
        keep_seen: bool = False,
        last: Cells = NO_CELLS,
        repeats: Repeats | None = None,
    ) -> Lists:
        """Cells in `last` lose their ties. `repeats` stand in for the users' own."""
        check_k(k)
        self._check_places(k)
        k = min(k, len(self.model.items))
        mix, mixes = self._mix, self.queries.has_repeats
        seen = users.seen if mixes or mix != Mix() or not keep_seen else NO_CELLS
        denied = NO_CELLS
        if "deny" in self._user_filters:
            denied = self._user_filters["deny"].cells(users.ids)[0]
            seen = unite(seen, denied)
        top = partial(self._search.top, users.vectors, seen=seen, threads=self._threads)
        if len(last.row):
            top = partial(
                self.exact_search.top, users.vectors, seen=seen, last=last, threads=self._threads
            )
        own_lists = None
        if "allow" in self._user_filters:
            own_lists, listed = self._user_filters["allow"].cells(users.ids)
            self.unlisted += int(np.count_nonzero(~listed))
            top = partial(
                self._search_listed, users.vectors, own_lists.where(~own_lists.among(seen))
            )

        def list_repeats() -> Lists:
            kept = self._filter_repeats(repeats or self._rank_repeats(users), denied, own_lists)
            return kept.top(self.exact_search, users.vectors, k, last)

        if mix.only == "repeats":
            return list_repeats()
        lists, reserved = top(k, allowed=self._allowed), []
        if self._reserved:
            slots, new = self._reserved
            reserved.append(top(min(slots, k), allowed=new))
        if mixes and mix.only is None:
            own = list_repeats()
            if mix.min_repeats or mix.min_discoveries:
                reserved += [own.head(mix.min_repeats), lists.head(mix.min_discoveries)]
            lists = merge_best(k, lists, own, last=last)
        return merge_reserved(lists, merge_best(k, *reserved), k) if reserved else lists

    def _check_places(self, k: int) -> None:
        by_kind = self._mix.min_repeats + self._mix.min_discoveries
        places = by_kind + (self._reserved[0] if self._reserved else 0)
        if by_kind and places > k:
            raise UplError(f"Cannot reserve {places} places in a list of {k}. Raise k.")

    def _rank_repeats(self, users: Users) -> Repeats:
        rows = find_rows(self.model, users.ids) if users.rows is None else users.rows
        return rank_repeats(self.model, rows)

    def _filter_repeats(self, repeats: Repeats, denied: Cells, own_lists: Cells | None) -> Repeats:
        """`own_lists` are the users' allow lists."""
        kept = ~repeats.cells.among(denied)
        if self._allowed is not None:
            kept &= self._allowed[repeats.cells.item]
        if own_lists is not None:
            kept &= repeats.cells.among(own_lists)
        return repeats.where(kept)

    def _search_listed(self, vectors: Array, listed: Cells, k: int, allowed: Array | None) -> Lists:
        """Only the cells of the users' own lists are scored."""
        cells = listed if allowed is None else listed.where(allowed[listed.item])
        return self.exact_search.search_among(vectors, k, cells)

    def recommend_to_buckets(
        self, buckets: Iterable[int], k: int, keep_seen: bool
    ) -> Iterator[pa.Table]:
        for bucket in buckets:
            yield self._table(self.queries.read_bucket(bucket), k, keep_seen)

    def recommend_to_users(
        self, ids: Sequence[str], k: int, keep_seen: bool, history: History | None = None
    ) -> pa.Table:
        users = self.queries.find(ids)
        if history:
            from upl_dist._serving.users.with_history import apply_history

            users = apply_history(self.model, users, history)
        notice_unknown(self.model, users)
        return self._table(users, k, keep_seen)

    def _table(self, users: Users, k: int, keep_seen: bool) -> pa.Table:
        lists = self.lists(users, k, keep_seen)
        return self.queries.tabulate(users, lists, self._labels)


def notice_unknown(model: StoredModel, users: Users) -> None:
    if unknown := int(np.count_nonzero(~users.known)):
        example = users.ids[int(users.known.argmin())]
        others = f" and {unknown - 1:,} more" * (unknown > 1)
        hint = ""
        if has_reader():  # Each spelling may be in another file, and a server has many newcomers.
            hint = suggest_spelling(example, lambda ids: find_users(model, ids).known)
        fallback = "the newcomers' list" if model.has_newcomer_list else "the average user's vector"
        log.warning("Unknown user %r%s: falling back on %s.", example, hint + others, fallback)
