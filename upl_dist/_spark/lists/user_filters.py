"""Sends the rows of each user's allow and deny lists to the task that ranks for that user."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from upl_dist._logs import Log, Tally
from upl_dist._serving.filters.filter_files import check_rows
from upl_dist._serving.filters.user_filters import Matches, UserFilter, locate_items
from upl_dist._serving.ids.respelling import are_users
from upl_dist._spark.prepare.reading import distribute_pieces, map_with_tally
from upl_dist._spark.session.arrow import Batches, collect, distribute, map_batches, split_by_key
from upl_dist._store.arrays import as_one_chunk, from_strings, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.spellings import INERT, NUMBER, PLAIN, list_other_spellings

_SCHEMA = "bucket int, name string, user string, item long, unknown string"
_SPELLINGS = pa.schema({"owner": pa.int32(), "user": pa.string(), "meant": pa.string()})

PerBucket = Callable[[Iterator[tuple[int, dict[str, UserFilter]]]], Iterator[dict[str, Any]]]


@contextlib.contextmanager
def read_checked_rows(
    spark: SparkSession, model: StoredModel, tables: Mapping[str, Log]
) -> Iterator[DataFrame]:
    """The tables' rows, once all of them have proved good, and one more for each bucket."""
    blanks = "cast(id as int)", "''", "''", "-1L", "cast(null as string)"
    found = spark.range(len(model.buckets)).selectExpr(*blanks)
    found = found.toDF("bucket", "name", "user", "item", "unknown")
    with contextlib.ExitStack() as stack:
        for name, opened in tables.items():
            rows, tally = _read(spark, model, name, opened)
            stack.callback(rows.persist().unpersist)
            counts = F.count_if(F.col("item") >= 0), F.count("unknown"), F.min("unknown")
            known, missing, example = rows.agg(*counts).collect()[0]
            check_rows(tally(), name)
            Matches(known + missing, missing, example).check(name)
            found = found.union(_respell_users(rows, model))
        yield found.drop("unknown")


def _respell_users(rows: DataFrame, model: StoredModel) -> DataFrame:
    """Each spelling is looked up by a task that has its bucket, so that none reads all users."""
    shapes = model.summary.user_shapes

    def spell(batches: Batches) -> Batches:
        for batch in batches:
            tried = [
                {"owner": model.buckets.of(spelling), "user": user, "meant": spelling}
                for user in batch[0].to_pylist()
                if (others := list_other_spellings(user, shapes))
                for spelling in (user, *others)
            ]
            yield pa.RecordBatch.from_pylist(tried, _SPELLINGS)

    def keep_known(batches: Batches) -> Batches:
        for batch in batches:
            yield batch.filter(are_users(model, batch["meant"].to_pylist()))

    user, schema = F.col("user"), "owner int, user string, meant string"
    is_number = user.rlike(NUMBER) & F.lit(bool(shapes))
    if shapes == [PLAIN]:
        is_number &= ~user.rlike("^[1-9][0-9]*$")
    doubtful = rows.select("user").where(is_number | user.rlike(INERT)).distinct()
    tried = map_batches(doubtful, spell, schema).repartition("owner").sortWithinPartitions("owner")
    known = map_batches(tried, keep_known, schema).groupBy("user")
    matches = known.agg(*(F.min(name).alias(name) for name in ("owner", "meant")), F.count("*"))
    joined = rows.join(matches.where("`count(1)` = 1"), "user", "left")
    changes = {"bucket": F.coalesce("owner", "bucket"), "user": F.coalesce("meant", "user")}
    return joined.withColumns(changes).select(rows.columns)


def collect_filters(
    rows: DataFrame, names: list[str], users: Sequence[str]
) -> dict[str, UserFilter]:
    """The lists of a few users, on the driver."""
    wanted = distribute(rows.sparkSession, pa.table({"user": from_strings(users)}))
    return _make_filters(collect(rows.join(F.broadcast(wanted), "user", "left_semi")), names)


def map_buckets_with_filters(
    rows: DataFrame, buckets: int, names: list[str], work: PerBucket
) -> list[dict[str, Any]]:
    """What `work` gives for each bucket."""

    def lists(table: pa.Table) -> tuple[int, dict[str, UserFilter]]:
        return table["bucket"][0].as_py(), _make_filters(table, names)

    def task(batches: Batches) -> Batches:
        for result in work(map(lists, split_by_key(batches))):
            yield pa.RecordBatch.from_pydict({"result": [json.dumps(result)]})

    tasks = min(buckets, max(4 * rows.sparkSession.sparkContext.defaultParallelism, buckets // 4))
    ordered = rows.repartition(tasks, "bucket").sortWithinPartitions("bucket")
    return [json.loads(row[0]) for row in map_batches(ordered, task, "result string").collect()]


def _make_filters(rows: pa.Table, names: list[str]) -> dict[str, UserFilter]:
    by_name = {name: rows.filter(pc.equal(rows["name"], name)) for name in names}
    return {
        name: UserFilter(as_one_chunk(table["user"]), to_numpy(table["item"]))
        for name, table in by_name.items()
    }


def _read(
    spark: SparkSession, model: StoredModel, name: str, opened: Log
) -> tuple[DataFrame, Callable[[], Tally]]:
    frame, parse = distribute_pieces(spark, opened.files, opened.read)

    def read(batches: Batches, tally: Tally) -> Batches:
        for table in filter(len, parse(batches, tally)):
            users, items = as_one_chunk(table["user"]), as_one_chunk(table["item"])
            coded, places = users.dictionary_encode(), locate_items(model, items)[0]
            owners = np.array([model.buckets.of(u) for u in coded.dictionary.to_pylist()], np.int32)
            columns = {
                "bucket": owners[to_numpy(coded.indices)],
                "name": pa.repeat(name, len(users)),
            }
            columns |= {
                "user": users,
                "item": places,
                "unknown": pc.if_else(places < 0, items, None),
            }
            yield pa.RecordBatch.from_pydict(columns)

    return map_with_tally(frame, read, _SCHEMA, 1)
