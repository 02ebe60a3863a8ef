"""Says which rows are clicks, and why each of the others is not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns.lists import explode, split_flags, split_lists
from upl_dist._logs.columns.times import as_times, as_times_of_any_standard, keep_only_dates
from upl_dist._logs.columns.values import as_ids, as_numbers, as_text
from upl_dist._logs.columns.weights import multiply_weights, read_weights, weigh_events
from upl_dist._logs.tally import Tally, quote
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy

NON_CLICKS = ("below_min_value", "other_event", "zero_weight", "flagged_0")
"""The reasons for which a row is no click, and still stands for something that was shown."""
_RETURN = r"(?i)return|refund|cancel"


@dataclass(frozen=True)
class Rule:
    settings: InputSettings
    places: dict[str, int]
    """The position of each column that is needed, by role."""
    time_format: str
    window: tuple[float, float]
    """From `since` to `until`, in milliseconds."""
    lists: dict[str, str]
    """The separator of each role whose cells are lists written as text."""
    guess: str | None
    """If the values and not the names chose the user or item: what was passed over, if any."""
    id_columns: Mapping[str, str]
    """The names of the user and item columns, if they have any."""
    descriptions: Mapping[str, int] = field(default_factory=dict)
    """The positions of the columns that describe the item, by name."""
    time_is_optional: bool = False
    """Whether no one asked for times. A row then stays without one, and no fault is raised."""
    untimed: str | None = None
    """Why a column of times that no one asked for is not used."""
    shown: Sequence[str] = ()
    """The event types that are no clicks, where the settings list none that are."""
    needs_item: bool = True
    """Otherwise a row without one stays, and stands for a user's empty list."""
    other_user_column: str | None = None
    """The setting for another column that could be the user."""
    drops_returns: bool = False
    """Whether a negative quantity or a refund is left out, and not kept as a non-click."""
    gives_value: bool = False
    """Whether `apply` also gives the column that `min_value` looks at."""

    @property
    def columns(self) -> list[str]:
        """Which of an interaction's optional columns `apply` gives."""
        given = {"time": True, "weight": self.settings.has_weights}
        given["target"] = self.settings.target_events is not None
        return list(filter(given.get, given))

    def apply(self, columns: Mapping[str, pa.Array], source: object, tally: Tally) -> pa.Table:
        """user, item, click and the `columns` of each usable row. Non-clicks count as dropped.

        A return is no click, and its weight is negative. Any other non-click has a weight of 0.
        """
        settings = self.settings
        if self.time_is_optional and "time" in columns:
            columns = {**columns, "time": self._read_any_times(columns["time"], source, tally)}
        lists = {role: split_lists(columns[role], by, source) for role, by in self.lists.items()}
        columns = explode({**columns, **lists}, source, tally)
        user, item = as_ids(columns["user"], source), as_ids(columns["item"], source)
        left, is_unclicked = np.ones(len(user), bool), np.zeros(len(user), bool)
        if settings.flag_separator not in (None, "none"):
            item, is_unclicked = split_flags(item, settings.flag_separator or "")

        def drop(reason: str, rows: Array) -> None:
            tally.drop(reason, int(np.count_nonzero(left & rows)))
            left[rows] = False

        def drop_unreadable(role: str, rows: Array, kind: str) -> None:
            if (rows := left & rows).any():
                text = quote(columns[role][int(rows.argmax())].as_py())
                tally.unparseable(int(rows.sum()), source, f"the {role} {text} is not {kind}")
                left[rows] = False

        drop("no_user", to_numpy(user.is_null()))
        drop("no_item", to_numpy(item.is_null()) & self.needs_item)
        for role, ids in (("user", user), ("item", item)):
            if unwanted := getattr(settings, f"drop_{role}s"):
                drop(f"dropped_{role}", to_numpy(pc.is_in(ids, pa.array(unwanted))))
        time: Array = np.full(len(user), np.nan)
        if "time" in columns and self.time_is_optional:
            time = to_numpy(columns["time"].fill_null(np.nan))
        elif "time" in columns:
            time, unreadable = self._read_times(columns["time"], source)
            drop_unreadable("time", unreadable, f"spelled as {self.time_format}")
            drop("no_time", np.isnan(time))
            drop("outside_time_window", (time < self.window[0]) | (time >= self.window[1]))
        if "value" in columns:
            value, unreadable = as_numbers(columns["value"], settings.decimal, source)
            drop_unreadable("value", unreadable, "a number")
            drop("no_value", np.isnan(value))
            if self.drops_returns:
                drop("return", (value < 0) & (0 < (settings.min_value or 0) <= 1))
        weight = np.ones(len(user))
        if "weight_column" in columns:
            weight, unreadable = read_weights(columns["weight_column"], settings, source, tally)
            drop_unreadable("weight_column", unreadable, "a finite number")
        if "event" in columns:
            events = columns["event"]
            listed = is_listed(events, settings.events or self.shown, source)
            is_other = ~listed if settings.events else listed
            if settings.event_weights:
                by_event = weigh_events(events, settings, left & ~is_other, source, tally)
                is_other = is_other | (by_event == 0)
                weight = multiply_weights(by_event, weight)
            if self.drops_returns:
                text = as_text(events, source).fill_null("")
                drop("return", is_other & to_numpy(pc.match_substring_regex(text, _RETURN)))
        if self.drops_returns:
            drop("return", weight < 0)
        usable = left.copy()
        drop("flagged_0", is_unclicked)
        if "value" in columns:
            drop("below_min_value", value < settings.min_value)
        if "event" in columns:
            drop("other_event", is_other)
        weight = np.where(left, weight, 0)
        drop("zero_weight", weight == 0)
        drop("return", weight < 0)
        whole = np.nan_to_num(time).clip(-(2**62), 2**62).astype(np.int64)
        stamps = pa.array(whole, mask=np.isnan(time))
        rows = {"user": user, "item": item, "time": stamps, "click": left}
        if self.gives_value:
            rows["value"] = value
        if settings.has_weights:
            rows["weight"] = weight
        if settings.target_events:
            rows["target"] = left & is_listed(events, settings.target_events, source)
        return pa.table(rows).filter(usable)

    def _read_times(self, column: pa.Array, source: object) -> tuple[Array, Array]:
        read = as_times if self.settings.time_format else as_times_of_any_standard
        return read(column, self.time_format, source)

    def _read_any_times(self, column: pa.Array, source: object, tally: Tally) -> pa.Array:
        try:
            times, unreadable = self._read_times(column, source)
        except (UplError, pa.ArrowException):
            return pa.nulls(len(column), pa.float64())
        if unreadable.any() and not tally.unreadable_time:
            example = column[int(unreadable.argmax())].as_py()
            tally.unreadable_time = f"{quote(example)} in {source}"
        return pa.array(times if self.settings.time else keep_only_dates(times), pa.float64())


def is_listed(column: pa.Array, events: Sequence[str], source: object) -> Array:
    wanted = pc.utf8_lower(pa.array(events, pa.string()))
    return to_numpy(pc.is_in(pc.utf8_lower(as_text(column, source)), wanted))


def select_clicks_and_returns(rows: pa.Table) -> pa.Table:
    """Of those that `Rule.apply` gave."""
    counts = pc.not_equal(rows["weight"], 0) if "weight" in rows.column_names else rows["click"]
    return rows.filter(counts).drop_columns("click")
