"""The logs beside a training log: tests, histories, impressions and random samples."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from upl_dist._base.console import Private
from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.matching import NO_IDS, Matcher, RunIds
from upl_dist._logs.columns.outcomes import find_click_flags, parse_numbers
from upl_dist._logs.finding import find_files
from upl_dist._logs.formats.parts import Part
from upl_dist._logs.log import Log, open_first_part, open_log
from upl_dist._logs.tally import quote

log = logging.getLogger(__name__)

_COLUMNS = ("user", "item", "value", "event", "weight_column")


def open_side_log(
    location: str, training: InputSettings, run: RunIds = NO_IDS, needs_time: bool | None = False
) -> Log:
    """Read a log as the training log was, except where the file shows that it is different.

    Its rules for a click and its weight apply if the file has their columns; its time window never
    does.
    """
    stored = training.model_copy(update={"since": None, "until": None})
    try:
        settings, opened = _open_by_names(location, stored, run, needs_time)
    except UplError as failure:
        settings = _keep_names(stored).model_copy(update={"user": None, "item": None})
        try:
            first, sample = open_first_part(find_files(location), settings, location)
        except UplError:
            raise failure from None
        guessed = dict[str, int]()
        if not (places := Matcher(sample, run).choose_both(guessed)):
            raise
    else:
        first, guessed = opened.first, {role: opened.rule.places[role] for role in ("user", "item")}
        has_columns = not opened.rule.lists and settings.format not in ("adjacency", "matrix")
        places = Matcher(opened.sample(), run).choose_both(guessed) if has_columns else {}
    if not places.items() <= guessed.items():
        settings = name_columns(settings, first, places)
        opened = open_log(
            location, settings.drop_rule(), needs_time=needs_time, checks_values=False
        )
    return _open_with_rule(location, settings, opened, needs_time)


def name_columns(settings: InputSettings, first: Part, places: Mapping[str, int]) -> InputSettings:
    """Settings that read these columns of the part. A name also shows where its header is."""
    names = first.names
    columns = {
        role: names[n] if names.count(names[n]) == 1 and names[n] else n + 1
        for role, n in places.items()
    }
    return settings.model_copy(update={**columns, "separator": first.separator})


def _keep_names(stored: InputSettings, with_names: bool = True) -> InputSettings:
    """Without what only the training log's own shape explains."""
    given = {key: getattr(stored, key) for key in _COLUMNS}
    names = {
        key: name if with_names and isinstance(name, str) else None for key, name in given.items()
    }
    return stored.model_copy(update={**names, "separator": None, "header": None, "format": "auto"})


def _open_by_names(
    location: str, stored: InputSettings, run: RunIds, needs_time: bool | None
) -> tuple[InputSettings, Log]:
    named, bare = _keep_names(stored), _keep_names(stored, with_names=False)
    evident = [named.model_copy(update=run.columns), named, bare]
    failure = None
    for attempt, settings in enumerate((*evident, stored, bare)):
        try:
            opened = open_log(
                location, settings.drop_rule(), needs_time=needs_time, checks_values=False
            )
        except UplError as error:
            failure = error if attempt == len(evident) - 1 or not failure else failure
            continue
        shaped = stored.format in ("adjacency", "matrix") and opened.first.separator != " "
        if attempt >= len(evident) or opened.first.has_header or shaped:
            return settings, opened
    assert failure is not None
    raise failure


def _open_with_rule(
    location: str, settings: InputSettings, without_rule: Log, needs_time: bool | None
) -> Log:
    names, column = without_rule.first.names, settings.weight_column
    has_weights = (
        naming.find_named(column, names)
        if isinstance(column, str)
        else 0 < (column or 0) <= len(names)
    )
    weighing = {"weight_column": column if has_weights else None}
    ruled = settings.min_value is not None or bool(settings.named_events)
    alternatives = naming.find_candidates("value", names) + naming.find_candidates("event", names)
    if settings.min_value is not None and settings.value is None and settings.min_value <= 1:
        alternatives += find_click_flags(names, without_rule.first.sample())
    given = [
        c
        for c in (settings.value, settings.event)
        if isinstance(c, str) and naming.find_named(c, names)
    ]
    has_rule = len(names) > 2 and (alternatives or given or not without_rule.first.has_header)
    if ruled and not has_rule:
        log.info("%s has no column for the run's click rule, so every row is a click.", location)
        settings = settings.drop_rule()
    if (settings := settings.model_copy(update=weighing)) == settings.drop_rule():
        return without_rule
    return open_log(location, settings, needs_time=needs_time, checks_values=False)


def open_test_log(
    location: str, training: InputSettings, run: RunIds = NO_IDS, needs_time: bool | None = False
) -> Log:
    """A log that may have non-clicks. Its own 0/1 column goes before the training log's rule."""
    opened = open_side_log(location, training.drop_rule(), run, needs_time)
    names, rows = opened.first.names, opened.first.sample()
    others = [n for n in range(len(names)) if n not in opened.rule.places.values()]
    flags = (
        naming.find_candidates("click", names) + find_click_flags(names, rows)
        if any(names)
        else others[:1]
    )
    chosen = isinstance(training.value, str) and naming.find_named(training.value, names)
    for place in [] if chosen else flags:
        values = parse_numbers(rows[place])
        found = set(values[~np.isnan(values)].tolist())
        has_no_minimum = training.min_value is None
        binary = found and found <= {0, 1} and (any(names) or 0 in found or has_no_minimum)
        if binary or (has_no_minimum and any(names) and found >= {0, 1}):
            rule = {"value": place + 1, "min_value": 1}
            settings = opened.rule.settings.model_copy(update=rule)
            return open_log(location, settings, needs_time=needs_time, checks_values=False)
    return _leave_out_returns(open_side_log(location, training, run, needs_time).add_own_outcomes())


def _leave_out_returns(opened: Log) -> Log:
    """A shop's returns are not impressions. The -1 of a click flag is one."""
    names, rows, place = opened.first.names, opened.first.sample(), opened.rule.places.get("value")
    if place is None:
        is_flag = False
    elif any(names):
        is_flag = place in find_click_flags(names, rows)
    else:
        is_flag = bool((np.abs(parse_numbers(rows[place])) == 1).all())
    return replace(opened, rule=replace(opened.rule, drops_returns=not is_flag))


def open_shown_log(location: str, training: InputSettings, run: RunIds = NO_IDS) -> Log:
    """A log that must have non-clicks."""
    opened = open_test_log(location, training, run)
    if not opened.rule.places.keys() & {"value", "event"}:
        raise UplError(
            f"{format_location(location)} does not say which rows were clicked. Give it a column "
            "named click of 0 and 1, or set input.min_value for ratings. "
            + naming.describe_names(opened.first.names)
        )
    return opened


def warn_if_unmatched(
    kind: str, matched: int, total: int, theirs: Sequence[str], ours: Sequence[str]
) -> None:
    if matched < total / 2:
        log.warning(
            "Only %s of %s %s ids match the training log. Those that do not look like %s, and "
            "the training log's like %s.",
            *(f"{matched:,}", f"{total:,}", kind),
            *(Private(quote(list(ids))) for ids in (theirs, ours)),
        )
