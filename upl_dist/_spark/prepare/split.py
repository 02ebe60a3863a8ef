"""Chooses the clicks to hold out: the latest, or any."""

import logging
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from upl_dist._config import Config

log = logging.getLogger(__name__)

_HASH_RANGE = 2**40
_TIME_BINS = 4096
_USUAL_SHARE = 0.05
# With fewer of the latest clicks on users or items that came before, the times are theirs.
_LEAST_KNOWN = 0.02


class Split(NamedTuple):
    held_out: Column
    cut: int | None = None
    """If times are used: the last before the latest clicks, whether or not those are held out."""


class _Latest(NamedTuple):
    cut: int
    later: int
    """How many clicks come after the cut."""
    tied: int
    """How many have its very time."""


def split(clicks: DataFrame, config: Config, uses_times: bool) -> Split:
    share, asked = config.split.validation, config.split.by == "time"
    at_random = Split(_draw_at_random(share, config.seed))
    if not uses_times:
        return at_random
    counts = F.min("time"), F.max("time"), F.count("time"), F.count("*")
    low, high, timed, total = clicks.agg(*counts).collect()[0]
    if not total:
        return at_random
    fault = None
    if timed < total / 2:
        fault = f"Only {timed:,} of {total:,} clicks have a time that can be read"
    else:
        wanted = share or _USUAL_SHARE
        latest = _find_latest(clicks, low, high, timed, min(int(total * wanted), timed - 1))
        if not latest.later and latest.tied <= total / 2:
            if share:
                log.warning(
                    "The latest time alone has %.1f%% of the clicks, more than split.validation. "
                    "They are all held out.",
                    100 * latest.tied / total,
                )
            latest = _Latest(latest.cut - 1, latest.tied, 0)
        if not asked:
            fault = _find_obstacle(clicks, latest, total, wanted)
        elif share:
            _warn(latest, total, share)
    if fault:
        log.info("prepare: %s, so clicks are held out at random.", fault)
        return at_random
    is_later = F.coalesce(F.col("time") > latest.cut, F.lit(False))
    return Split(is_later if share else F.lit(False), latest.cut)


def _draw_at_random(share: float, seed: int) -> Column:
    """A hash, so a click keeps its side whatever else is in the log and however it is cut."""
    draw = F.pmod(F.xxhash64(F.lit(seed).cast("long"), "user", "item"), F.lit(_HASH_RANGE))
    return draw < int(share * _HASH_RANGE)


def _find_latest(clicks: DataFrame, low: int, high: int, timed: int, most: int) -> _Latest:
    """The earliest cut that leaves at most so many clicks after it.

    It is narrowed down by histograms, since Spark's own quantiles are either approximate or
    gather the column.
    """
    wanted, later, tied = timed - most, 0, timed
    while low < high:
        width = (high - low) // _TIME_BINS + 1
        within = clicks.where(F.col("time").between(low, high))
        by_bin = within.groupBy(F.expr(f"(time - {low}) div {width}"))
        bins = sorted(by_bin.agg(F.count("*"), F.min("time"), F.max("time")).collect())
        running = np.cumsum([row[1] for row in bins])
        place = int(np.searchsorted(running, wanted))
        _, tied, low, high = bins[place]
        wanted -= int(running[place]) - tied
        later += int(running[-1] - running[place])
    return _Latest(low, later, tied)


def _find_obstacle(clicks: DataFrame, latest: _Latest, total: int, share: float) -> str | None:
    if latest.later < total * share / 5:
        return f"The times cannot be parted, as {latest.tied:,} of {total:,} clicks share one"
    for key in ("user", "item"):
        later = F.count_if(F.col("time") > latest.cut).alias("later")
        by_key = clicks.groupBy(key).agg(later, F.count("*").alias("clicks"))
        known = by_key.where("later < clicks").agg(F.sum("later")).collect()[0][0] or 0
        if known < latest.later * _LEAST_KNOWN:
            return f"Only {known:,} of the latest {latest.later:,} clicks have an earlier {key}"
    return None


def _warn(latest: _Latest, total: int, share: float) -> None:
    if latest.later < total * share / 5:
        log.warning(
            "The split by time holds out %s of %s clicks, because %s share one time and cannot be "
            "parted. Use a finer time column, or split.by=random.",
            *(f"{latest.later:,}" if latest.later else "none", f"{total:,}", f"{latest.tied:,}"),
        )
    elif latest.later > total / 2:
        log.warning(
            "The split by time holds out %.0f%% of the clicks, which leaves few to train on. "
            "split.validation is the share to hold out.",
            100 * latest.later / total,
        )
