"""The files beside a training log: test logs, histories, propensities and lists of items."""

import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config.input import InputSettings
from upl_dist._errors import UplError
from upl_dist._locations import shown
from upl_dist._logs import columns
from upl_dist._logs.files import Cut, find_files
from upl_dist._logs.log import Log, first_part, open_log, places_in
from upl_dist._logs.parts import open_part
from upl_dist._logs.tally import Tally, quote
from upl_dist._logs.values import as_ids, as_numbers

log = logging.getLogger(__name__)


def open_side_log(location: str, training: InputSettings) -> Log:
    """Read a log as the training log was, except where the file shows that it is different.

    Its rule for a click applies if the file has the column; its time window never does.
    """
    stored = training.model_copy(update={"since": None, "until": None})
    layout = ("user", "item", "value", "event", "separator", "header")
    bare = stored.model_copy(update={**dict.fromkeys(layout), "format": "auto"})
    names = {key: name for key in layout[:4] if isinstance(name := getattr(stored, key), str)}
    evident = [bare.model_copy(update=names), bare]
    failure = None
    for attempt, settings in enumerate((*evident, stored, bare)):
        try:
            opened = open_log(location, settings.without_rule())
        except UplError as error:
            failure = failure or error
            continue
        shaped = stored.format in ("adjacency", "matrix") and opened.first.separator != " "
        if attempt >= len(evident) or opened.first.has_header or shaped:
            return _with_rule(location, settings, opened)
    assert failure is not None
    raise failure


def _with_rule(location: str, settings: InputSettings, unruled: Log) -> Log:
    names, ruled = unruled.first.names, settings != settings.without_rule()
    rivals = columns.candidates("value", names) + columns.candidates("event", names)
    given = [
        c
        for c in (settings.value, settings.event)
        if isinstance(c, str) and columns.named(c, names)
    ]
    if ruled and len(names) > 2 and (rivals or given or not unruled.first.has_header):
        return open_log(location, settings)
    if ruled:
        log.info("%s has no column for the run's click rule, so every row is a click.", location)
    return unruled


def open_test_log(location: str, training: InputSettings) -> Log:
    """A log that may have non-clicks. Its own 0/1 column goes before the training log's rule."""
    opened = open_side_log(location, training.without_rule())
    names, rows = opened.first.names, opened.first.sample()
    others = [n for n in range(len(names)) if n not in opened.rule.places.values()]
    flags = columns.candidates("click", names) if any(names) else others[:1]
    chosen = isinstance(training.value, str) and columns.named(training.value, names)
    for place in [] if chosen else flags:
        values = as_numbers(rows[place], ".", location)[0]
        found = set(values[~np.isnan(values)].tolist())
        if found and found <= {0, 1} and (any(names) or 0 in found or training.min_value is None):
            rule = {"value": place + 1, "min_value": 1}
            return open_log(location, opened.rule.settings.model_copy(update=rule))
    return open_side_log(location, training)


def open_shown_log(location: str, training: InputSettings) -> Log:
    """A log that must have non-clicks."""
    opened = open_test_log(location, training)
    if not opened.rule.places.keys() & {"value", "event"}:
        raise UplError(
            f"{shown(location)} does not say which rows were clicked. Give it a column named click "
            f"of 0 and 1, or set input.min_value for ratings. "
            + columns.listing(opened.first.names)
        )
    return opened


def read_propensities(location: str) -> pa.Table:
    """The columns item and theta, with each item once."""
    items, thetas = [], []
    for source, (item, text) in _read_columns(location, ["item", "theta"]):
        ids, theta = as_ids(item, source), as_numbers(text, ",", source)[0]
        wrong = np.flatnonzero(~((theta > 0) & (theta <= 1)) | ids.is_null().to_numpy(False))
        if len(wrong):
            row = int(wrong[0])
            raise UplError(
                f"{source} gives item {quote(item[row].as_py())} the theta "
                f"{quote(text[row].as_py())}. Every row needs an item and a theta in (0, 1]."
            )
        items.append(ids)
        thetas.append(theta)
    if not items:
        raise UplError(f"{location} has no rows.")
    table = pa.table({"item": pa.concat_arrays(items), "theta": np.concatenate(thetas)})
    ranges = table.group_by("item", use_threads=False).aggregate(
        [("theta", "min"), ("theta", "max")]
    )
    twice = ranges["item"].filter(pc.not_equal(ranges["theta_min"], ranges["theta_max"]))
    if len(twice):
        raise UplError(f"{location} gives item {quote(twice[0].as_py())} two thetas. Keep one.")
    return pa.table({"item": ranges["item"], "theta": ranges["theta_min"]})


def read_item_list(location: str) -> list[str]:
    """The ids in a file with one on each line, or in a table's item column."""
    batches = (as_ids(ids, source) for source, (ids,) in _read_columns(location, ["item"]))
    return [text for ids in batches for text in ids.drop_null().to_pylist()]


def _read_columns(location: str, roles: list[str]) -> Iterator[tuple[object, list[pa.Array]]]:
    settings, files, tally = InputSettings(format="auto"), find_files(location), Tally(0)
    if roles == ["item"]:
        # In a bare list, spaces and commas are part of the ids.
        whole_lines = InputSettings(separator="\x1f", header=False)
        first, _ = first_part(files, whole_lines, location)
        top = "".join(first.sample()[0][:1].to_pylist()) if first.separator else ""
        cells = re.split(r"[,;|\t]", top)
        headed = bool(columns.candidates("item", cells) or columns.named("id", cells))
        if first.separator and (len(cells) == 1 or not headed):
            settings = InputSettings(separator="\x1f", header=headed)
    first, _ = first_part(files, settings, location)
    places = {role: _place(role, n, first.names, first.file) for n, role in enumerate(roles)}
    for file in files:
        if part := open_part(file, settings, first):
            wanted = list(places_in(part, first, places).values())
            yield from ((file, found) for found in part.read(wanted, Cut(), tally))
    if tally.example:
        raise UplError(f"Cannot parse {tally.example}.")
    tally.check()


def _place(role: str, position: int, names: Sequence[str], source: object) -> int:
    found = columns.candidates(role, names) or (
        columns.named("id", names) if role == "item" else []
    )
    if not any(names) or len(names) == 1:
        found = [position][: len(names) > position]
    if len(found) != 1:
        raise UplError(f"{source} needs one column named {role}. {columns.listing(names)}")
    return found[0]


def warn_if_unmatched(
    kind: str, matched: int, total: int, theirs: Sequence[str], ours: Sequence[str]
) -> None:
    if matched < total / 2:
        log.warning(
            "Only %s of %s %s ids match the training log. Those that do not look like %s, and "
            "the training log's like %s.",
            *(f"{matched:,}", f"{total:,}", kind, quote(list(theirs)), quote(list(ours))),
        )
