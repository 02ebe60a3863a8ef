"""The prepare stage: a log becomes ids, counts, propensities and buckets of clicks.

The driver sees one row for each item, day and hash slot, and a bounded sample of clicks.
"""

import contextlib
import json
import logging
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from upl_dist._config import Config
from upl_dist._data.interactions import select_columns
from upl_dist._errors import UplError
from upl_dist._logs import Log
from upl_dist._logs.spellings import find_plainer_spellings
from upl_dist._logs.suspects import warn_of_ids
from upl_dist._method import Array
from upl_dist._method.biases import Period, count_lags
from upl_dist._spark import clicks as steps
from upl_dist._spark.arrow import collect, distribute, map_batches, split_by_key
from upl_dist._spark.doubts import warn_of_doubts
from upl_dist._spark.propensities import estimate_propensities
from upl_dist._spark.reading import read_clicks
from upl_dist._spark.scratch import open_scratch, require_visible
from upl_dist._spark.split import split
from upl_dist._spark.times import count_by_day, drop_doubtful_times, report_untimed
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.buckets import SLOTS, Buckets, choose_first_slots
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import ITEMS_FILE, Prepared, name_bucket_file
from upl_dist._store.run import Run
from upl_dist._store.summaries import PrepareSummary, RowAccount

log = logging.getLogger(__name__)

MAX_INDEX = 2**31 - 1


def fingerprint_frame(frame: DataFrame) -> list[str]:
    """Stands in for file sizes and dates, which a DataFrame does not have."""
    row = F.xxhash64(F.to_json(F.struct("*"))).cast("decimal(38, 0)")
    return [str(value) for value in frame.agg(F.count("*"), F.sum(row)).collect()[0]]


def prepare(
    spark: SparkSession, source: Log | DataFrame, run: Run, config: Config, plan: Plan
) -> None:
    started = time.monotonic()
    require_visible(spark, run)
    rows, read_tally, rule = read_clicks(spark, source, config.input, config.split.needs_time)
    merged = steps.merge_repeats(rows).persist()
    with open_scratch(run) as scratch, contextlib.ExitStack() as stack:
        stack.callback(merged.unpersist)
        timeline = count_by_day(merged)
        distinct, tally = timeline.clicks, read_tally()
        tally.check()
        clicks = steps.drop_sparse(merged, config.input, scratch)
        uses_times = timeline.timed > 0 and config.split.by != "random"
        untimed = report_untimed(timeline, tally) if uses_times else {}
        if uses_times and not config.split.trust_times:
            clicks, doubted = drop_doubtful_times(clicks, timeline)
            untimed |= doubted
        held_out, cut = split(clicks, config, uses_times)
        slot = (F.crc32(F.col("user").cast("binary")) % SLOTS).cast("int")
        clicks = clicks.withColumns({"validation": held_out, "slot": slot})
        with ThreadPoolExecutor(1) as beside:  # Each alone may leave cores idle.
            by_slot = beside.submit(_count_slots, clicks)
            items = _count_items(clicks, distinct)
        kept = int(items["clicks"].to_numpy().sum())
        account = RowAccount(
            read=tally.read,
            kept=kept,
            merged=tally.read - sum(tally.dropped.values()) - distinct,
            dropped={**tally.dropped, "too_few_clicks": distinct - kept},
            untimed=untimed,
        )
        _report(account, int(items["count"].to_numpy().sum()))
        theta = estimate_propensities(spark, items, config)
        buckets = _plan_buckets(by_slot.result(), config.split.buckets)

        # Nothing of an earlier prepare is touched until this log has proved good.
        run.withdraw("prepare", "users", "items", "clicks")
        index = np.arange(len(items), dtype=np.int32)
        table = {"id": items["id"], "index": index, "count": items["count"], "theta": theta}
        files = {ITEMS_FILE: run.write(ITEMS_FILE, encode_parquet(table))}
        indices = distribute(spark, pa.table({"item": items["id"], "i": index}))
        written, odd_users, lags = _write_buckets(clicks.join(indices, "item"), buckets, run, cut)
    summary = PrepareSummary(
        rows=account,
        users=sum(buckets.users),
        items=len(items),
        clicks=kept,
        validation_clicks=kept - sum(buckets.clicks),
        buckets=buckets,
        period=None if cut is None else Period.after(cut, lags),
        days={} if cut is None else timeline.days,
    )
    seconds = run.publish(plan, files | written, summary, started).seconds
    shape = f"{summary.users:,} users, {len(items):,} items, {kept:,} clicks"
    log.info("prepare: %s in %.1f s.", shape, seconds)
    if summary.period and summary.validation_clicks:
        log.info(
            "prepare: held out the %s clicks %s.", f"{summary.validation_clicks:,}", summary.period
        )
    warn_of_ids(tally, rule, summary.users)
    warn_of_doubts(Prepared(run), rule, odd_users)


def _count_items(clicks: DataFrame, most: int) -> pa.Table:
    training = F.count_if(~F.col("validation")).alias("count")
    counts = clicks.groupBy(F.col("item").alias("id")).agg(training, F.count("*").alias("clicks"))
    # A small log cannot have too many items, and a large one must say so before it is fetched.
    if most > MAX_INDEX:
        _check_count("items", counts.count())
    items = collect(counts)
    if (
        size := sum(pc.sum(pc.binary_length(c)).as_py() or 0 for c in items["id"].chunks)
    ) > MAX_INDEX:
        raise UplError(
            f"The items' ids take {size:,} bytes together, and a model holds {MAX_INDEX:,}. "
            "Use shorter ids, or raise input.min_item_clicks."
        )
    return items.sort_by("id")


def _check_count(kind: str, count: int) -> None:
    if count > MAX_INDEX:
        raise UplError(
            f"The log has {count:,} {kind}, and indices end at {MAX_INDEX:,}. "
            f"Raise input.min_{kind[:-1]}_clicks, or split the log."
        )


def _report(account: RowAccount, training_clicks: int) -> None:
    dropped = [f"{n:,} dropped ({reason})" for reason, n in account.dropped.items() if n]
    parts = [f"{account.kept:,} kept", f"{account.merged:,} merged as repeats", *dropped]
    text = f"{account.read:,} rows read: {', '.join(parts)}"
    if not account.kept:
        raise UplError(f"The log has no clicks ({text}). Check the file and the input settings.")
    if not training_clicks:
        raise UplError("Every click fell in the validation split. Set split.validation=0.")
    log.info("prepare: %s.", text)


def _count_slots(clicks: DataFrame) -> Array:
    """The clicks, the users and the training clicks of each."""
    training = F.count_if(~F.col("validation"))
    counts = collect(clicks.groupBy("slot").agg(F.count("*"), F.count_distinct("user"), training))
    by_slot = np.zeros((3, SLOTS), np.int64)
    by_slot[:, counts["slot"].to_numpy()] = [column.to_numpy() for column in counts.columns[1:]]
    return by_slot


def _plan_buckets(by_slot: Array, wanted: int | None) -> Buckets:
    _check_count("users", int(by_slot[1].sum()))
    slots = choose_first_slots(by_slot[0], wanted)
    users, training_clicks = np.add.reduceat(by_slot[1:], slots, axis=1).tolist()
    return Buckets(slots, users, training_clicks)


def _write_buckets(
    clicks: DataFrame, buckets: Buckets, run: Run, cut: int | None
) -> tuple[dict[str, Any], dict[str, str], Counter[int]]:
    """The files' stamps, a few user ids that have a plainer spelling, and the lags' counts."""
    spark = clicks.sparkSession
    slots = np.arange(SLOTS, dtype=np.int32)
    owner = np.searchsorted(buckets.slots, slots, side="right") - 1
    # One string literal looks a slot up without a join, and is far cheaper to plan than an array.
    owners = F.split(F.lit(",".join(map(str, owner))), ",").cast("array<int>")
    tasks = max(spark.sparkContext.defaultParallelism, len(buckets) // 4)
    if cut is None:  # Times are kept only after a split by time.
        clicks = clicks.drop("time")
    optional = [column.name for column in select_columns(clicks.columns)]
    ordered = (
        clicks.select(owners[F.col("slot")].alias("bucket"), "user", "i", "validation", *optional)
        .repartition(tasks, "bucket")
        .sortWithinPartitions("bucket")
    )
    written = map_batches(ordered, _make_bucket_writer(run, buckets, cut), "files string")
    files, odd, lags = dict[str, Any](), dict[str, str](), Counter[int]()
    for bucket_files, bucket_odd, bucket_lags in (json.loads(row[0]) for row in written.collect()):
        files |= bucket_files
        odd |= bucket_odd
        lags += Counter(dict(bucket_lags))
    return files, odd, lags


def _make_bucket_writer(run: Run, buckets: Buckets, cut: int | None) -> Any:
    def write(clicks: pa.Table) -> pa.RecordBatch:
        bucket = clicks["bucket"][0].as_py()
        ids = pc.unique(clicks["user"]).sort()
        if len(ids) != buckets.users[bucket]:
            raise UplError("The log changed while it was being read. Run prepare on a fixed copy.")
        first = np.int32(buckets.first_user[bucket])
        u, i = pc.index_in(clicks["user"], ids).to_numpy() + first, clicks["i"].to_numpy()
        order = np.argsort(u.astype(np.int64) << 32 | i)
        tables = {
            "users": {"id": ids, "index": np.arange(len(ids), dtype=np.int32) + first},
            "clicks": {"u": u[order], "i": i[order]},
        }
        for name in ("validation", *(c.name for c in select_columns(clicks.column_names))):
            tables["clicks"][name] = clicks[name].take(order)
        lags = []
        if cut is not None:
            lags = list(count_lags(clicks["time"].drop_null().to_numpy(), cut).items())
        names = {folder: name_bucket_file(folder, bucket) for folder in tables}
        files = {
            names[f]: run.write(names[f], encode_parquet(table)) for f, table in tables.items()
        }
        odd = dict(list(find_plainer_spellings(ids).items())[:8])
        return pa.RecordBatch.from_pydict({"files": [json.dumps([files, odd, lags])]})

    return lambda batches: map(write, split_by_key(batches))
