"""Whom lists are for: users, or items that ask for similar ones. Both come in buckets."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from upl_dist._method import Array
from upl_dist._serving.ids.lookup import Users, find_users, read_bucket_users
from upl_dist._serving.ids.respelling import match_known_items
from upl_dist._serving.lists.labels import Labels
from upl_dist._serving.search.top_k import NO_CELLS, Cells, Lists, Search, normalise
from upl_dist._store.arrays import from_numpy, from_strings
from upl_dist._store.model import StoredModel

_ITEMS_A_BUCKET = 2**14


class UserQueries:
    noun = "users"

    def __init__(self, model: StoredModel) -> None:
        self._model = model
        self.count, self.buckets = sum(model.buckets.users), len(model.buckets)
        self.has_repeats = model.summary.repeats is not None

    def open_search(self) -> Search:
        return Search(self._model.item_vectors, self._model.layers)

    def find(self, ids: Sequence[str]) -> Users:
        return find_users(self._model, ids)

    def read_bucket(self, bucket: int) -> Users:
        return read_bucket_users(self._model, bucket)

    def sample(self, most: int) -> list[str]:
        """Ids in a random order. Buckets follow a hash, so the first few stand for all."""
        ids: list[str] = []
        for bucket in range(self.buckets):
            if len(ids) < most:
                ids += self._model.users(bucket)["id"].to_pylist()
        return [ids[row] for row in np.random.default_rng(0).permutation(len(ids))[:most]]

    def tabulate(self, asked: Users, lists: Lists, shown: Sequence[Labels]) -> pa.Table:
        table = _tabulate(self._model, ("user", "item"), asked.ids, lists)
        if self.has_repeats:
            is_repeat = Cells(lists.row, lists.item).among(asked.seen)
            table = table.append_column("repeat", from_numpy(is_repeat.view("u1")).cast(pa.bool_()))
        for labels in reversed(shown):
            table = table.add_column(2, labels.name, labels.of(lists.item))
        return table


class ItemQueries:
    """An item stands in for a user who has its trained vector, and has seen only that item."""

    noun = "items"
    has_repeats = False

    def __init__(self, model: StoredModel) -> None:
        self._model, self._vectors = model, model.get_trained_vectors("Finding similar items")
        self.count = len(self._vectors)
        self.buckets = -(-self.count // _ITEMS_A_BUCKET)

    def open_search(self) -> Search:
        return Search(self._vectors, cosine=True)

    def find(self, ids: Sequence[str]) -> Users:
        items = match_known_items(self._model, ids)
        return self._describe(self._model.items["id"].take(from_numpy(items)).to_pylist(), items)

    def read_bucket(self, bucket: int) -> Users:
        start = bucket * _ITEMS_A_BUCKET
        ids = self._model.items["id"][start : start + _ITEMS_A_BUCKET].to_pylist()
        return self._describe(ids, start + np.arange(len(ids)))

    def sample(self, most: int) -> list[str]:
        drawn = np.random.default_rng(0).permutation(self.count)[:most]
        return list(self._model.items["id"].take(from_numpy(drawn)).to_pylist())

    def tabulate(self, asked: Users, lists: Lists, shown: Sequence[Labels]) -> pa.Table:
        table = _tabulate(self._model, ("item", "similar"), asked.ids, lists)
        for labels in reversed(shown):
            table = table.add_column(2, f"similar_{labels.name}", labels.of(lists.item))
        for labels in reversed(shown):
            table = table.add_column(1, labels.name, labels.of(asked.clicks.item[lists.row]))
        return table

    def _describe(self, ids: Sequence[str], items: Array) -> Users:
        themselves = Cells(np.arange(len(items)), items)
        return Users(ids, normalise(self._vectors[items]), items >= 0, themselves, NO_CELLS)


Queries = UserQueries | ItemQueries


def _tabulate(
    model: StoredModel, names: tuple[str, str], ids: Sequence[str], lists: Lists
) -> pa.Table:
    asked = from_strings(ids).take(from_numpy(lists.row))
    found = model.items["id"].take(from_numpy(lists.item))
    columns = [asked, found, from_numpy(lists.rank), from_numpy(lists.score)]
    return pa.Table.from_arrays(columns, [*names, "rank", "score"])
