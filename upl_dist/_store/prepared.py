"""Reads what `prepare` wrote: items, and each bucket's users and clicks."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from upl_dist._method import Array
from upl_dist._method.sampling import Clicks
from upl_dist._store.arrays import joined_strings, parquet_table, to_numpy, whole
from upl_dist._store.large import Numbers, column_blocks
from upl_dist._store.run import Run

ITEMS_FILE = "items/items.parquet"
_ITEM_NUMBERS = {"count": np.int64, "theta": np.float64}


def bucket_file(folder: str, bucket: int) -> str:
    return f"{folder}/bucket-{bucket:05}.parquet"


def as_lists(clicks: Clicks) -> pa.ListArray:
    return pa.ListArray.from_arrays(clicks.starts, clicks.item)


class Prepared:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.manifest = run.completed("prepare")
        self.buckets = self.manifest.summary.buckets
        self.n_items = self.manifest.summary.items
        self.n_users = self.manifest.summary.users
        self.n_clicks = self.manifest.summary.n_clicks
        self.period = self.manifest.summary.period

    def item_ids(self) -> pa.Array:
        return joined_strings(self._item_column("id"), self.n_items)

    @cached_property
    def theta(self) -> Array:
        return self._whole("theta")

    @cached_property
    def counts(self) -> Array:
        return self._whole("count")

    def release(self) -> None:
        """Free `theta` and `counts`, which are read again if they are wanted."""
        for name in ("theta", "counts"):
            vars(self).pop(name, None)

    def item_numbers(self, column: str) -> Numbers:
        return Numbers(_ITEM_NUMBERS[column], map(to_numpy, self._item_column(column)))

    def _whole(self, column: str) -> Array:
        kind, blocks = self.item_numbers(column)
        values: Array = np.empty(self.n_items, kind)
        start = 0
        for block in blocks:
            values[start : start + len(block)], start = block, start + len(block)
        return values

    def _item_column(self, column: str) -> Iterator[pa.Array]:
        with self.run.mending("prepare"):
            yield from column_blocks(self.run, ITEMS_FILE, self.manifest.files[ITEMS_FILE], column)

    def user_ids(self, bucket: int) -> pa.Array:
        return whole(self._read(bucket_file("users", bucket))["id"])

    def clicks(self, bucket: int, held_out: bool = False) -> Clicks:
        table = self._read(bucket_file("clicks", bucket))
        return self._as_clicks(table, bucket, self._chosen(table, bucket, held_out))

    def seen(self, bucket: int) -> Clicks:
        """The clicks that a model has learnt from once it is trained."""
        return self.clicks(bucket)

    def times(self, bucket: int) -> tuple[Array, Array]:
        """The item and the time of each training click, with NaN for none. It needs a `period`."""
        table = self._read(bucket_file("clicks", bucket))
        chosen, times = self._chosen(table, bucket, False), table["time"].cast("double", safe=False)
        return to_numpy(table["i"])[chosen], to_numpy(times.fill_null(np.nan))[chosen]

    def latest(self, bucket: int, row: int, most: int) -> Array:
        """The items of one user's last clicks, the latest first. It needs a `period`."""
        table = self._read(bucket_file("clicks", bucket))
        own = table.filter(to_numpy(table["u"]) == self.buckets.first_user[bucket] + row)
        return to_numpy(own.sort_by([("time", "descending")])["i"])[:most]

    @property
    def holds_out(self) -> bool:
        return self.n_clicks < self.manifest.summary.clicks

    @property
    def now(self) -> float:
        """When the training clicks end. It needs a `period`."""
        assert self.period
        return self.period.start + (0 if self.holds_out else self.period.length)

    def _chosen(self, table: pa.Table, bucket: int, held_out: bool) -> Array:
        return np.asarray(to_numpy(table["validation"]) == held_out)

    def _as_clicks(self, table: pa.Table, bucket: int, chosen: Array) -> Clicks:
        rows = to_numpy(table["u"])[chosen] - np.int32(self.buckets.first_user[bucket])
        return Clicks(rows, to_numpy(table["i"])[chosen], self.buckets.users[bucket])

    def _read(self, name: str) -> pa.Table:
        return parquet_table(self.run.read_output(self.manifest, name))
