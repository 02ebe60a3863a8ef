"""Counts a log's clicks by hour, and takes away the times that should not decide what is recent.

A click without a time is trained on, but is never held out and adds nothing to the trend.
"""

import logging
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from upl_dist._base.console import Private
from upl_dist._logs.columns.advice import suggest_setting
from upl_dist._logs.tally import Tally, quote
from upl_dist._method.biases import HOUR, format_time
from upl_dist._method.doubtful_times import TimedClicks, find_doubtful_times
from upl_dist._spark.prepare.clicks import draw_clicks
from upl_dist._spark.session.arrow import collect
from upl_dist._store.arrays import as_one_chunk, to_numpy

log = logging.getLogger(__name__)

_SAMPLED_CLICKS = 200_000
_DAYS_KEPT, _HOURS_KEPT = 400, 1000
_MANY_UNTIMED = 0.01


class Timeline(NamedTuple):
    clicks: int
    timed: int
    last: int | None
    days: dict[int, int]
    """The clicks of each of the latest days that have any, counted from 1970."""
    hours: dict[int, int]
    """The same for hours."""


class _DoubtfulTimes(NamedTuple):
    reason: str
    rows: Column
    what: str
    """It completes "N clicks"."""
    otherwise: str
    """What else the user can do."""


def count_over_time(clicks: DataFrame) -> Timeline:
    by_hour = clicks.groupBy(F.floor(F.col("time") / HOUR).alias("hour"))
    counted = collect(by_hour.agg(F.count("*").alias("clicks"), F.max("time").alias("last")))
    timed = counted.drop_null().sort_by("hour")
    hours, in_hour = (to_numpy(timed[name]) for name in ("hour", "clicks"))
    days, day = np.unique(hours // 24, return_inverse=True)
    in_day = np.bincount(day, in_hour).astype(np.int64)
    return Timeline(
        clicks=int(counted["clicks"].to_numpy().sum()),
        timed=int(in_hour.sum()),
        last=timed["last"][-1].as_py() if len(timed) else None,
        days=dict(np.c_[days, in_day][-_DAYS_KEPT:].tolist()),
        hours=dict(np.c_[hours, in_hour][-_HOURS_KEPT:].tolist()),
    )


def report_untimed(timeline: Timeline, tally: Tally) -> dict[str, int]:
    """Of a log that has some times. It gives the count as the run's summary stores it."""
    if not (untimed := timeline.clicks - timeline.timed):
        return {}
    text = (
        f"{untimed:,} of {timeline.clicks:,} clicks have no usable time. They are trained on, but "
        "are not held out and add nothing to the trend."
    )
    if tally.unreadable_time:
        text += f" One is {tally.unreadable_time}. Spell all alike, or set input.time_format."
    log.log(logging.WARNING if untimed > _MANY_UNTIMED * timeline.clicks else logging.INFO, text)
    return {"missing_or_unreadable": untimed}


def drop_doubtful_times(clicks: DataFrame, timeline: Timeline) -> tuple[DataFrame, dict[str, int]]:
    """The clicks, and how many have lost their time for each reason."""
    dropped = {}
    for kind in _list_doubtful_times(clicks, timeline):
        doubted = clicks.where(kind.rows & F.col("time").isNotNull())
        if not (count := doubted.count()):
            continue
        examples = "; ".join(
            f"user {quote(row.user)}, item {quote(row.item)} at {format_time(row.time)}"
            for row in doubted.orderBy(F.desc("time"), "user", "item").limit(3).collect()
        )
        log.warning(
            "%s clicks %s, such as %s. Their times are ignored: they are trained on, but are not "
            "held out and add nothing to the trend. If the times are right, set "
            "split.trust_times=true; %s.",
            *(f"{count:,}", kind.what, Private(examples), kind.otherwise),
        )
        dropped[kind.reason] = count
        clicks = clicks.withColumn("time", F.when(~kind.rows, F.col("time")))
    return clicks, dropped


def _list_doubtful_times(clicks: DataFrame, timeline: Timeline) -> list[_DoubtfulTimes]:
    sample, user_ids = _sample_timed_clicks(clicks, timeline.timed)
    found, time, kinds = find_doubtful_times(sample), F.col("time"), []
    for first, last in found.news[-1:]:
        log.warning(
            "A burst of clicks from %s to %s goes to a few items or to recent ones, so it is "
            "followed as news. If its times are wrong, set input.until to its start.",
            *map(format_time, (first, last)),
        )
    if found.users:
        ids = [user_ids[user] for user in found.users]
        what = f"are by {len(ids):,} of the users, who dominate the log's latest clicks"
        otherwise: str = Private(
            f"to leave the users out, set {suggest_setting('drop_users', ids)}"
        )
        kinds.append(_DoubtfulTimes("dominant_user", F.col("user").isin(ids), what, otherwise))
    if found.restamped:
        within = F.lit(False)
        for first, last in found.restamped:
            within |= time.between(first, last)
        span = " to ".join(map(format_time, found.restamped[-1]))
        what = f"look like old rows with new times, as they come in a burst from {span}"
        kinds.append(
            _DoubtfulTimes("restamped", within, what, "if not, restore them at their source")
        )
    if found.last_credible is not None and (timeline.last or 0) > found.last_credible:
        what = f"lie long after the rest of the log, later than {format_time(found.last_credible)}"
        otherwise = "to leave the rows out, set input.until"
        kinds.append(_DoubtfulTimes("stray", time > found.last_credible, what, otherwise))
    return kinds


def _sample_timed_clicks(clicks: DataFrame, timed: int) -> tuple[TimedClicks, list[str]]:
    """Also the users' ids."""
    is_drawn = draw_clicks(_SAMPLED_CLICKS, timed)
    drawn = clicks.where(is_drawn & F.col("time").isNotNull()).select("time", "user", "item")
    table = collect(drawn).sort_by([(name, "ascending") for name in drawn.columns])
    users, items = (as_one_chunk(table[name]).dictionary_encode() for name in ("user", "item"))
    times = np.asarray(table["time"].to_numpy(), np.int64)
    sample = TimedClicks(to_numpy(users.indices), to_numpy(items.indices), times)
    return sample, users.dictionary.to_pylist()
