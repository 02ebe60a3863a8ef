"""From the rows of a log to distinct, filtered and split clicks, as DataFrame steps."""

import logging

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from upl_dist._config.input import InputSettings
from upl_dist._spark.scratch import store, stored
from upl_dist._store.folder import Folder

log = logging.getLogger(__name__)

_HASH_RANGE = 2**40
_TIME_BINS = 4096
_BROADCAST_IDS = 500_000


def merge_repeats(rows: DataFrame) -> DataFrame:
    """One click for each (user, item), at its first time."""
    return rows.groupBy("user", "item").agg(F.min("time").alias("time"))


def drop_sparse(clicks: DataFrame, settings: InputSettings, scratch: Folder) -> DataFrame:
    """Drop rare users and items until both minimums hold, as each drop can undo the other.

    The dropped ids go to files. A plan built on the last pass's would double with each pass, and
    a local checkpoint would be lost with its executor.
    """
    minimums = {"user": settings.min_user_clicks, "item": settings.min_item_clicks}
    dropped: dict[str, dict[str, int]] = {key: {} for key in minimums if minimums[key] > 1}
    left, unchecked = clicks, list(dropped)
    while unchecked:
        key = unchecked.pop(0)
        rare = left.groupBy(key).count().where(F.col("count") < minimums[key])
        if files := store(rare.select(key), scratch):
            dropped[key] |= files
            left, unchecked = _without(clicks, dropped, scratch), [k for k in dropped if k != key]
    return left


def _without(clicks: DataFrame, dropped: dict[str, dict[str, int]], scratch: Folder) -> DataFrame:
    for key, files in dropped.items():
        if files:
            ids = stored(clicks.sparkSession, scratch, list(files), f"{key} string")
            few = sum(files.values()) <= _BROADCAST_IDS
            clicks = clicks.join(F.broadcast(ids) if few else ids, key, "left_anti")
    return clicks


def held_out_at_random(share: float, seed: int) -> Column:
    """A hash, so a click keeps its side whatever else is in the log and however it is cut."""
    draw = F.pmod(F.xxhash64(F.lit(seed).cast("long"), "user", "item"), F.lit(_HASH_RANGE))
    return draw < int(share * _HASH_RANGE)


def held_out_by_time(clicks: DataFrame, share: float) -> Column:
    """The latest clicks, at most `share` of all unless the very last time has more than that.

    The cut-off is narrowed down by histograms, since Spark's own quantiles are either
    approximate or gather the column.
    """
    low, high, total = clicks.agg(F.min("time"), F.max("time"), F.count("*")).collect()[0]
    if not total or not share:
        return F.lit(False)
    wanted, later, tied = total - int(total * share), 0, total
    while low < high:
        width = (high - low) // _TIME_BINS + 1
        within = clicks.where(F.col("time").between(low, high))
        bins = sorted(within.groupBy(F.expr(f"(time - {low}) div {width}")).count().collect())
        running = np.cumsum([count for _, count in bins])
        place = int(np.searchsorted(running, wanted))
        wanted -= int(running[place]) - bins[place][1]
        later, tied = later + int(running[-1] - running[place]), bins[place][1]
        low += bins[place][0] * width
        high = min(high, low + width - 1)
    if not later and tied <= total / 2:
        log.warning(
            "The latest time alone has %.1f%% of the clicks, more than split.validation. They are "
            "all held out.",
            100 * tied / total,
        )
        return F.col("time") >= low
    if later < total * share / 5:
        log.warning(
            "The split by time holds out %s of %s clicks, because %s share one time and cannot be "
            "parted. Use a finer time column, or split.by=random.",
            *(f"{later:,}" if later else "none", f"{total:,}", f"{tied:,}"),
        )
    elif later > total / 2:
        log.warning(
            "The split by time holds out %.0f%% of the clicks, which leaves few to train on. "
            "split.validation is the share to hold out.",
            100 * later / total,
        )
    return F.col("time") > low
