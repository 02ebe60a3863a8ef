"""Checks that a run's log is whole and new, beside the current run's."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from upl_dist._config.schema import PromotionSettings
from upl_dist._evaluation.cautions import is_made_from
from upl_dist._method.biases import HOUR
from upl_dist._promotion.check import Check, check_least, skip_check
from upl_dist._promotion.list_checks import count_in_common
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import Night
from upl_dist._store.stages import READS, select_settings
from upl_dist._store.summaries import PrepareSummary

_LEAST_OF_A_DAY = 20
_DAY, _WEEK = 24, 168  # In hours.
_WHOLE = 0.99  # Of a day's clicks. The rest may come late.


def read_log_summary(model: StoredModel) -> PrepareSummary | None:
    return is_made_from(model, model.run.manifest("prepare"))


def count_clicks(model: StoredModel) -> int:
    summary = read_log_summary(model)
    return summary.clicks if summary else sum(model.buckets.clicks)


def find_last_hour(log: PrepareSummary | None) -> int | None:
    """Clicks long after the latest period come from a wrong clock."""
    if not (log and log.period):
        return None
    latest = (log.period.start + log.period.length) / HOUR + _WEEK
    return max((hour for hour in log.hours if hour <= latest), default=None)


def check_log(
    model: StoredModel, current: StoredModel, nights: Sequence[Night], limits: PromotionSettings
) -> Iterator[Check]:
    ours, theirs = read_log_summary(model), read_log_summary(current)
    clicks, earlier = count_clicks(model), count_clicks(current)
    finding = f"{clicks:,} clicks against {earlier:,}"
    yield check_least("size of the log", limits, "min_clicks_ratio", clicks / earlier, finding)
    if not (ours and theirs and theirs.days and ours.days):
        yield skip_check("missing days", "max_missing_days", "a run has no times")
        yield skip_check("last day", "min_last_day_ratio", "a run has no times")
        return
    missing = find_missing_days(ours.days, theirs.days)
    dates = ", ".join(str(np.datetime64(day, "D")) for day in missing[:3])
    finding = f"under half of the clicks are left on {dates}" if missing else "none"
    passed = len(missing) <= limits.max_missing_days
    yield Check("missing days", "max_missing_days", len(missing), passed, finding)
    yield check_last_day(ours, theirs, nights, limits)


def find_missing_days(now: Mapping[int, int], before: Mapping[int, int]) -> list[int]:
    """Those before the log's own start have only left its window."""
    start = min((day for day, clicks in now.items() if clicks >= _LEAST_OF_A_DAY), default=min(now))
    return [
        day
        for day, clicks in sorted(before.items())
        if day > start and clicks >= _LEAST_OF_A_DAY and 2 * now.get(day, 0) < clicks
    ]


def check_last_day(
    ours: PrepareSummary, theirs: PrepareSummary, nights: Sequence[Night], limits: PromotionSettings
) -> Check:
    last, earlier = find_last_hour(ours), find_last_hour(theirs)
    if last is not None and earlier is not None and last > earlier:
        day = earlier // _DAY
        ended_a_day = theirs.days.get(day, 0) >= _WHOLE * ours.days.get(day, 0)
        # An export that broke off early in its last day would otherwise look whole.
        last = max(last, earlier + _expect_new_hours(nights, ended_a_day))
    usual = 0 if last is None else count_quiet_day(ours.hours, last)
    if last is None or usual < _LEAST_OF_A_DAY:
        return skip_check("last day", "min_last_day_ratio", "earlier days have too few clicks")
    clicks = _count_between(ours.hours, last + 1 - _DAY, last + 1)
    end = f"{np.datetime64(last + 1, 'h')}:00 UTC".replace("T", " ", 1)
    finding = f"the 24 hours to {end} have {clicks:,} clicks, and a quiet such day {usual:,}"
    return check_least("last day", limits, "min_last_day_ratio", clicks / usual, finding)


def _expect_new_hours(nights: Sequence[Night], ended_a_day: bool) -> int:
    """As many as earlier exports added, up to a day. A job may run several times a day."""
    added = np.diff(sorted({night.last_hour for night in nights if night.last_hour is not None}))
    return min(_DAY, int(np.median(added))) if len(added) else _DAY * ended_a_day


def count_quiet_day(hours: Mapping[int, int], last: int) -> int:
    """The fewest clicks that the day up to an hour had in earlier weeks, or else in earlier days.

    That hour itself is left out, as the log may end within it. So are days without any click.
    """

    def list_days(lags: range) -> list[int]:
        ends = (last - lag for lag in lags if last - lag - _DAY >= min(hours))
        return [clicks for end in ends if (clicks := _count_between(hours, end + 1 - _DAY, end))]

    by_week = list_days(range(_WEEK, 5 * _WEEK, _WEEK))
    return min(by_week if len(by_week) > 1 else list_days(range(_DAY, _WEEK + 1, _DAY)), default=0)


def _count_between(hours: Mapping[int, int], start: int, stop: int) -> int:
    return sum(hours.get(hour, 0) for hour in range(start, stop))


def check_clicks(
    model: StoredModel, ours: Cells, current: StoredModel, theirs: Cells, limits: PromotionSettings
) -> Iterator[Check]:
    """The cells are the same sampled users' clicks in both runs."""
    in_common = count_in_common(model, ours, current, theirs)
    share = in_common / max(1, len(theirs.row))
    finding = f"the log has {share:.1%} of the current run's clicks"
    yield check_least("clicks kept", limits, "min_clicks_kept", share, finding)
    if _list_other_inputs(model) != _list_other_inputs(current):
        yield skip_check("new clicks", "min_new_clicks", "a setting or another input is new")
        return
    new = max(len(ours.row) - in_common, _count_added(model, current))
    finding = f"at least {new:,} clicks are new" if new else "the log has no new click"
    yield check_least("new clicks", limits, "min_new_clicks", new, finding)


def _count_added(model: StoredModel, current: StoredModel) -> int:
    """What a sample of the current run's users would miss."""
    ours, theirs = read_log_summary(model), read_log_summary(current)
    if not (ours and theirs):
        return count_clicks(model) - count_clicks(current)
    repeats = (ours.rows.merged - theirs.rows.merged) * ours.keeps_repeats
    by_day = sum(max(0, clicks - theirs.days.get(day, 0)) for day, clicks in ours.days.items())
    return max(ours.clicks - theirs.clicks + repeats, by_day)


def _list_other_inputs(model: StoredModel) -> list[Any]:
    """All that a model follows from, but for its log and its warm start."""
    config, upstream = model.config, model.manifest.upstream
    settings = {key: v for stage in READS for key, v in select_settings(stage, config).items()}
    settings.pop("train.warm_start", None)
    has_own_theta = config.propensity.file or config.propensity.impressions
    sample = model.calibration and model.calibration.sources
    return [settings, upstream.get("features"), has_own_theta and upstream["prepare"], sample]
