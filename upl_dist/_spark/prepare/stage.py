"""The prepare stage: a log becomes ids, counts, propensities and buckets of clicks.

The driver sees one row for each item, hour and hash slot, and a bounded sample of clicks.
"""

import contextlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config import Config
from upl_dist._evaluation.cautions import advise_on_repeats
from upl_dist._logs import Log
from upl_dist._logs.suspects import warn_of_ids
from upl_dist._method.biases import Period, format_seconds
from upl_dist._spark.prepare import clicks as steps
from upl_dist._spark.prepare.buckets import FOLDERS, BucketWriter, count_slots, plan_buckets
from upl_dist._spark.prepare.id_warnings import warn_of_suspect_ids
from upl_dist._spark.prepare.propensities import estimate_propensities
from upl_dist._spark.prepare.reading import read_clicks
from upl_dist._spark.prepare.repeats import (
    choose_weight_scale,
    estimate_repeat_share,
    report_targets,
)
from upl_dist._spark.prepare.split import split
from upl_dist._spark.prepare.times import count_over_time, drop_doubtful_times, report_untimed
from upl_dist._spark.prepare.titles import write_titles
from upl_dist._spark.session.arrow import collect, distribute
from upl_dist._spark.session.scratch import open_scratch, require_visible
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.buckets import SLOTS
from upl_dist._store.catalogue import TITLES_FOLDER
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import ITEMS_FILE, Prepared
from upl_dist._store.run import Run
from upl_dist._store.summaries import PrepareSummary, RowAccount

log = logging.getLogger(__name__)

MAX_INDEX = 2**31 - 1


def fingerprint_frame(frame: DataFrame) -> list[str]:
    """Stands in for file sizes and dates, which a DataFrame does not have."""
    row = F.xxhash64(F.to_json(F.struct("*"), {"timeZone": "UTC"})).cast("decimal(38, 0)")
    return [str(value) for value in frame.agg(F.count("*"), F.sum(row)).collect()[0]]


def prepare(
    spark: SparkSession, source: Log | DataFrame, run: Run, config: Config, plan: Plan
) -> None:
    started = time.monotonic()
    require_visible(spark, run)
    rows, read_tally, rule = read_clicks(spark, source, config.input, config.split.needs_time)
    merged = steps.merge_repeats(rows, config.input.repeats == "keep").persist()
    with open_scratch(run) as scratch, contextlib.ExitStack() as stack:
        stack.callback(merged.unpersist)
        cancelled = {}
        if config.input.has_weights:
            cancelled["cancelled_by_a_return"] = merged.where("weight = 0").count()
            merged = merged.where("weight > 0")
        timeline = count_over_time(merged)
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
            by_slot = beside.submit(count_slots, clicks)
            items = _count_items(clicks, distinct)
        kept = int(items["clicks"].to_numpy().sum())
        dropped = {**tally.dropped, **cancelled, "too_few_clicks": distinct - kept}
        account = RowAccount(
            read=tally.read,
            kept=kept,
            merged=tally.read - sum(dropped.values()) - kept,
            dropped=dropped,
            untimed=untimed,
        )
        _report(account, int(items["count"].to_numpy().sum()))
        theta = estimate_propensities(spark, items, config, rule.id_columns)
        _check_count("users", int(by_slot.result()[1].sum()))
        buckets = plan_buckets(by_slot.result(), config.split.buckets)
        scale = (
            choose_weight_scale(clicks, kept, config.input) if config.input.has_weights else None
        )
        if config.input.target_events:
            report_targets(clicks, config.input)
        repeat_share = estimate_repeat_share(clicks, cut) if account.merged else 0

        # Nothing of an earlier prepare is touched until this log has proved good.
        run.withdraw("prepare", "items", TITLES_FOLDER, *FOLDERS)
        index = np.arange(len(items), dtype=np.int32)
        table = {"id": items["id"], "index": index, "count": items["count"], "theta": theta}
        files = {ITEMS_FILE: run.write(ITEMS_FILE, encode_parquet(table))}
        indices = distribute(spark, pa.table({"item": items["id"], "i": index}))
        if rule.descriptions:
            files |= write_titles(source, rule, indices, run)
        writer = BucketWriter(run, config, buckets, cut, scale)
        written = writer.write_all(clicks.join(indices, "item"))
    summary = PrepareSummary(
        rows=account,
        users=sum(buckets.users),
        items=len(items),
        clicks=kept,
        validation_clicks=kept - sum(buckets.clicks),
        buckets=buckets,
        period=None if cut is None else Period.after(cut, written.lags),
        days={} if cut is None else timeline.days,
        hours={} if cut is None else timeline.hours,
        weight_scale=scale,
        id_columns=dict(rule.id_columns),
        titles=list(rule.descriptions),
        has_targets="target" in rule.columns,
        keeps_repeats=config.input.repeats == "keep",
        repeat_share=repeat_share,
        repeat_period=None if cut is None else Period.after(cut, written.row_lags),
        locations=list(map(format_location, source.locations)) if isinstance(source, Log) else [],
    )
    seconds = run.publish(plan, files | written.files, summary, started).seconds
    shape = f"{summary.users:,} users, {len(items):,} items, {kept:,} clicks"
    log.info("prepare: %s in %s.", shape, format_seconds(seconds))
    if summary.period and summary.validation_clicks:
        log.info(
            "prepare: held out the %s clicks %s.", f"{summary.validation_clicks:,}", summary.period
        )
    warn_of_ids(tally, rule, summary.users)
    warn_of_suspect_ids(Prepared(run), rule, written.odd_users)
    if advice := advise_on_repeats(summary):
        log.warning(advice)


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
