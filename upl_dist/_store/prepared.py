"""Reads what `prepare` wrote: items, and each bucket's users and interactions."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._data.interactions import Column, Interactions, select_columns
from upl_dist._data.splits import AS_PREPARED, Mask, Split, StoredBucket
from upl_dist._method import Array
from upl_dist._store.arrays import as_one_chunk, decode_parquet, join_strings, to_numpy
from upl_dist._store.large import Numbers, read_column_blocks
from upl_dist._store.run import Run

ITEMS_FILE = "items/items.parquet"
_ITEM_NUMBERS = {"count": np.int64, "theta": np.float64}


def name_bucket_file(folder: str, bucket: int) -> str:
    return f"{folder}/bucket-{bucket:05}.parquet"


def as_lists(clicks: Interactions) -> pa.ListArray:
    return pa.ListArray.from_arrays(clicks.starts, clicks.item)


class Recount(NamedTuple):
    """The training clicks of a split that trains on others than `prepare` counted."""

    by_item: Array
    by_bucket: list[int]
    estimate_theta: Callable[[Array], Array] | None
    """From the items' clicks. None if θ does not depend on those."""


class Prepared:
    def __init__(
        self, run: Run, split: Split = AS_PREPARED, recount: Recount | None = None
    ) -> None:
        self.run, self._split, self._recount = run, split, recount
        self.manifest = run.completed("prepare")
        self.buckets = self.manifest.summary.buckets
        if recount:
            self.buckets = dataclasses.replace(self.buckets, clicks=recount.by_bucket)
        self.n_items = self.manifest.summary.items
        self.n_users = self.manifest.summary.users
        self.n_clicks = sum(self.buckets.clicks)
        self.period = self.manifest.summary.period
        self.default_loss = self.manifest.summary.default_loss

    @property
    def holds_out(self) -> bool:
        return self.n_clicks < self.manifest.summary.clicks

    @property
    def now(self) -> float:
        """When the training clicks end. It needs a `period`."""
        assert self.period
        return self.period.start + (0 if self.holds_out else self.period.length)

    @cached_property
    def theta(self) -> Array:
        return self._read_whole("theta")

    @cached_property
    def counts(self) -> Array:
        return self._read_whole("count")

    @cached_property
    def item_ids(self) -> pa.Array:
        return self.read_item_ids()

    def release(self) -> None:
        """Free the three above, which are read again if they are wanted."""
        for name in ("theta", "counts", "item_ids"):
            vars(self).pop(name, None)

    def read_item_ids(self) -> pa.Array:
        return join_strings(self._read_item_column("id"), self.n_items)

    def read_item_numbers(self, column: str) -> Numbers:
        kind, recount = _ITEM_NUMBERS[column], self._recount
        if recount and column == "count":
            return Numbers(kind, [recount.by_item])
        if recount and recount.estimate_theta:
            return Numbers(kind, [recount.estimate_theta(recount.by_item)])
        return Numbers(kind, map(to_numpy, self._read_item_column(column)))

    def read_user_ids(self, bucket: int) -> pa.Array:
        return as_one_chunk(self._read(name_bucket_file("users", bucket))["id"])

    def read_training(self, bucket: int) -> Interactions:
        return self._select(bucket, self._split.training)

    def read_held_out(self, bucket: int) -> Interactions:
        return self._select(bucket, self._split.held_out)

    def read_seen(self, bucket: int) -> Interactions:
        return self._select(bucket, self._split.seen)

    def read_rows(self, bucket: int) -> StoredBucket:
        """Every interaction whatever the split, with the repeats if those were kept."""
        folder = "repeats" if self.manifest.summary.keeps_repeats else "clicks"
        return self._read_bucket(folder, bucket)

    def _select(self, bucket: int, mask: Mask) -> Interactions:
        stored = self._read_bucket("clicks", bucket)
        return stored.interactions.select(mask(stored))

    def _read_bucket(self, folder: str, bucket: int) -> StoredBucket:
        table = self._read(name_bucket_file(folder, bucket))
        users = to_numpy(table["u"]) - np.int32(self.buckets.first_user[bucket])
        stored = decode_interactions(table, users, to_numpy(table["i"]), self.buckets.users[bucket])
        return StoredBucket(bucket, stored, to_numpy(table["validation"]))

    def _read_whole(self, column: str) -> Array:
        kind, blocks = self.read_item_numbers(column)
        values: Array = np.empty(self.n_items, kind)
        start = 0
        for block in blocks:
            values[start : start + len(block)] = block
            start += len(block)
        return values

    def _read_item_column(self, column: str) -> Iterator[pa.Array]:
        stamp = self.manifest.files[ITEMS_FILE]
        with self.run.suggest_fix("prepare"):
            yield from read_column_blocks(self.run, ITEMS_FILE, stamp, column)

    def _read(self, name: str) -> pa.Table:
        return decode_parquet(self.run.read_output(self.manifest, name))


def decode_interactions(table: pa.Table, user: Array, item: Array, n_users: int) -> Interactions:
    """With those of the optional columns that the table has."""
    optional = {
        column.name: _decode(table[column.name], column)
        for column in select_columns(table.column_names)
    }
    return Interactions(user, item, n_users, **optional)


def _decode(stored: pa.ChunkedArray, column: Column) -> Array:
    values = stored.cast(pa.from_numpy_dtype(column.dtype), safe=False)
    return to_numpy(values.fill_null(column.if_null) if values.null_count else values)
