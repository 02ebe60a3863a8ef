"""Divides the users into buckets, and writes each bucket's users and clicks."""

import json
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._data.interactions import select_columns
from upl_dist._data.weights import WeightScale
from upl_dist._logs.spellings import find_plainer_spellings
from upl_dist._method import Array
from upl_dist._method.biases import count_lags
from upl_dist._spark.prepare.repeats import hold_out_repeats, unpack_rows
from upl_dist._spark.session.arrow import collect, map_batches, split_by_key
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.buckets import SLOTS, Buckets, choose_first_slots
from upl_dist._store.prepared import name_bucket_file
from upl_dist._store.run import Run

FOLDERS = ("users", "clicks", "repeats")


class Written(NamedTuple):
    files: dict[str, Any]
    odd_users: dict[str, str]
    """A few ids that have a plainer spelling."""
    lags: Counter[int]
    """Of the clicks after the cut."""
    row_lags: Counter[int]
    """The same with their repeats, if those are kept."""


def count_slots(clicks: DataFrame) -> Array:
    """The clicks, the users and the training clicks of each."""
    training = F.count_if(~F.col("validation"))
    counts = collect(clicks.groupBy("slot").agg(F.count("*"), F.count_distinct("user"), training))
    by_slot = np.zeros((3, SLOTS), np.int64)
    by_slot[:, counts["slot"].to_numpy()] = [column.to_numpy() for column in counts.columns[1:]]
    return by_slot


def plan_buckets(by_slot: Array, wanted: int | None) -> Buckets:
    slots = choose_first_slots(by_slot[0], wanted)
    users, training_clicks = np.add.reduceat(by_slot[1:], slots, axis=1).tolist()
    return Buckets(slots, users, training_clicks)


class BucketWriter(NamedTuple):
    run: Run
    config: Config
    buckets: Buckets
    cut: int | None
    scale: WeightScale | None

    def write_all(self, clicks: DataFrame) -> Written:
        slots = np.arange(SLOTS, dtype=np.int32)
        owner = np.searchsorted(self.buckets.slots, slots, side="right") - 1
        # One string literal looks a slot up without a join, and is cheaper to plan than an array.
        owners = F.split(F.lit(",".join(map(str, owner))), ",").cast("array<int>")
        tasks = max(clicks.sparkSession.sparkContext.defaultParallelism, len(self.buckets) // 4)
        if self.cut is None:  # Times are kept only after a split by time.
            clicks = clicks.drop("time")
        optional = [column.name for column in select_columns(clicks.columns)]
        optional += ["rows"] * ("rows" in clicks.columns)
        bucket = owners[F.col("slot")].alias("bucket")
        ordered = (
            clicks.select(bucket, "user", "i", "validation", *optional)
            .repartition(tasks, "bucket")
            .sortWithinPartitions("bucket")
        )
        reports = map_batches(
            ordered, lambda batches: map(self._write, split_by_key(batches)), "report string"
        )
        written = Written({}, {}, Counter(), Counter())
        for row in reports.collect():
            files, odd_users, lags, row_lags = map(dict, json.loads(row[0]))
            written.files.update(files)
            written.odd_users.update(odd_users)
            written.lags.update(lags)
            written.row_lags.update(row_lags)
        return written

    def _write(self, clicks: pa.Table) -> pa.RecordBatch:
        bucket = clicks["bucket"][0].as_py()
        ids = pc.unique(clicks["user"]).sort()
        if len(ids) != self.buckets.users[bucket]:
            raise UplError("The log changed while it was being read. Run prepare on a fixed copy.")
        first = np.int32(self.buckets.first_user[bucket])
        users = pc.index_in(clicks["user"], ids).to_numpy()
        order = np.argsort(users.astype(np.int64) << 32 | clicks["i"].to_numpy())
        users, clicks = users[order], clicks.drop_columns(["bucket", "user"]).take(order)
        tables = {
            "users": {"id": ids, "index": np.arange(len(ids), dtype=np.int32) + first},
            "clicks": {"u": users + first, **self._tabulate_clicks(clicks)},
        }
        if "rows" in clicks.column_names:
            tables["repeats"] = self._tabulate_rows(clicks, users, bucket)
        names = {folder: name_bucket_file(folder, bucket) for folder in tables}
        files = {names[f]: self.run.write(names[f], encode_parquet(t)) for f, t in tables.items()}
        odd = list(find_plainer_spellings(ids).items())[:8]
        lags = [self._count_lags(tables.get(folder, {})) for folder in ("clicks", "repeats")]
        return pa.RecordBatch.from_pydict({"report": [json.dumps([files, odd, *lags])]})

    def _tabulate_clicks(self, clicks: pa.Table) -> dict[str, Any]:
        columns = {name: clicks[name] for name in clicks.column_names if name != "rows"}
        if self.scale:
            columns["weight"] = self.scale.apply(clicks["weight"].to_numpy())
        return columns

    def _tabulate_rows(self, clicks: pa.Table, users: Array, bucket: int) -> dict[str, Any]:
        rows, click = unpack_rows(clicks, users, self.scale, has_times=self.cut is not None)
        held_out = clicks["validation"].to_numpy()[click]
        held_out |= hold_out_repeats(rows, self.cut, self.config, bucket)
        columns: dict[str, Any] = rows.columns
        first = np.int32(self.buckets.first_user[bucket])
        table = {"u": columns.pop("user") + first, "i": columns.pop("item"), "validation": held_out}
        if rows.time is not None:
            whole = np.nan_to_num(rows.time).astype(np.int64)
            columns["time"] = pa.array(whole, mask=np.isnan(rows.time))
        return table | columns

    def _count_lags(self, table: dict[str, Any]) -> list[tuple[int, int]]:
        if self.cut is None or not table:
            return []
        return list(count_lags(table["time"].drop_null().to_numpy(), self.cut).items())
