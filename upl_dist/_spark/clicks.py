"""From the rows of a log to distinct, filtered and split clicks, as DataFrame steps."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from upl_dist._config.input import InputSettings

_HASH_RANGE = 2**40
_TIME_BINS = 4096


def merge_repeats(rows: DataFrame) -> DataFrame:
    """One click for each (user, item), at its first time."""
    return rows.groupBy("user", "item").agg(F.min("time").alias("time"))


def drop_sparse(clicks: DataFrame, settings: InputSettings) -> DataFrame:
    """Drop rare users and items until both minimums hold, as each drop can undo the other."""
    minimums = {"user": settings.min_user_clicks, "item": settings.min_item_clicks}
    if max(minimums.values()) == 1:
        return clicks
    before, after = None, clicks.count()
    while before != after:
        for key, least in minimums.items():
            rare = clicks.groupBy(key).count().where(F.col("count") < least)
            clicks = clicks.join(rare, key, "left_anti")
        clicks = clicks.localCheckpoint()  # Otherwise the plan quadruples with each pass.
        before, after = after, clicks.count()
    return clicks


def held_out_at_random(share: float, seed: int) -> Column:
    """A hash, so a click keeps its side whatever else is in the log and however it is cut."""
    draw = F.pmod(F.xxhash64(F.lit(seed).cast("long"), "user", "item"), F.lit(_HASH_RANGE))
    return draw < int(share * _HASH_RANGE)


def held_out_by_time(clicks: DataFrame, share: float) -> Column:
    """The latest clicks, at most `share` of all; equal times fall on the same side.

    The cut-off is narrowed down by histograms, since Spark's own quantiles are either
    approximate or gather the column.
    """
    low, high, total = clicks.agg(F.min("time"), F.max("time"), F.count("*")).collect()[0]
    if not total:
        return F.lit(False)
    wanted = total - int(total * share)
    while low < high:
        width = (high - low) // _TIME_BINS + 1
        within = clicks.where(F.col("time").between(low, high))
        bins = sorted(within.groupBy(F.expr(f"(time - {low}) div {width}")).count().collect())
        running = np.cumsum([count for _, count in bins])
        place = int(np.searchsorted(running, wanted))
        wanted -= int(running[place]) - bins[place][1]
        low += bins[place][0] * width
        high = min(high, low + width - 1)
    return F.col("time") > low
