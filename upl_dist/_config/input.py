"""The `input` settings: how to read a log, and which of its rows are clicks."""

import codecs
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import yaml
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from upl_dist._config.section import Section, as_word

_SEPARATORS = {"tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_SEPARATORS |= {"ctrl-a": "\x01", "control-a": "\x01", "none": "none"}
EVENT_RULES = ("events", "event_weights", "target_events")
"""The settings that look at a row's event type."""
_ESCAPE = re.compile(r"\\(t|[0-3]?[0-7]{1,2}|x[\da-fA-F]{2}|u00[\da-fA-F]{2})")


def _parse_position_or_name(value: Any) -> Any:
    position = int(value) if isinstance(value, str) and value.strip().isdecimal() else value
    if isinstance(position, int) and position < 1:
        raise ValueError("positions count from 1")
    return position


def _parse_separator(separator: str | None) -> str | None:
    if separator is None or separator.lower() in _SEPARATORS:
        return separator and _SEPARATORS[separator.lower()]
    text = _ESCAPE.sub(lambda escape: codecs.decode(escape[0], "unicode_escape"), separator)
    if re.search("[\r\n\0]", text):
        raise ValueError("a line break or a NUL cannot part fields")
    return text


def _check_encoding(name: str | None) -> str | None:
    try:
        "a".encode(name or "utf-8")
    except (LookupError, ValueError):
        raise ValueError("no such encoding; try utf-8, cp1252 or shift_jis") from None
    return name and codecs.lookup(name).name


def _parse_weights(given: Any) -> Any:
    """On a command line they are text, with or without braces."""
    if isinstance(given, str):
        spaced = re.sub(r"[:=](?= *[-+]?[\d.]+ *(,|}|$))", ": ", given.strip())
        try:
            given = yaml.load(spaced if spaced[:1] == "{" else f"{{{spaced}}}", yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError):
            raise ValueError("give each event type a number, as in 'view: 1, buy: 5'") from None
    if not isinstance(given, Mapping):
        return given
    weights = {str(event).strip(): weight for event, weight in given.items()}
    if len({event.lower() for event in weights}) < len(given):
        raise ValueError("an event type is named twice, as letter case does not count")
    if "" in weights.values():
        raise ValueError("give each event type a number, as in 'view: 1, buy: 5'")
    return weights


EventWeights = Annotated[dict[str, float] | None, BeforeValidator(_parse_weights)]
Column = Annotated[int | str | None, BeforeValidator(_parse_position_or_name)]
Separator = Annotated[str | None, Field(min_length=1), AfterValidator(_parse_separator)]
Encoding = Annotated[str | None, AfterValidator(_check_encoding)]
Format = Literal["auto", "csv", "jsonl", "parquet", "orc", "adjacency", "matrix", "table"]


class InputSettings(Section):
    format: Format = "auto"
    """`auto` finds any format but `adjacency`, `matrix` and `table`, which is a Spark table."""
    user: Column = None
    """The user column: its name, or its position from 1. Found by name when unset."""
    item: Column = None
    """The item column: its name, or its position from 1. Found by name when unset."""
    min_value: float | None = None
    """A row is a click only if its rating, count or label is at least this."""
    value: Column = None
    """The column that `min_value` looks at. Found by name, or the third without a header."""
    events: list[str] | None = Field(default=None, min_length=1)
    """A row is a click only if its event type is one of these."""
    event: Column = None
    """The column of event types. Found by name or by its content when unset."""
    event_weights: EventWeights = None
    """How much a row of each event type counts, as in `view: 1, buy: 5`. Below 0 it is a return."""
    weight_column: Column = None
    """A column that says how much a row counts, such as a quantity. Below 0 it is a return."""
    target_events: list[str] | None = Field(default=None, min_length=1)
    """Judge the model on these event types alone, though it learns from all."""
    repeats: Literal["merge", "keep"] = "merge"
    """`merge` recommends only items that are new to a user; `keep` also those to buy again."""
    since: str | None = None
    """Leave out rows before this year, ISO time or epoch time. UTC unless it has an offset."""
    until: str | None = None
    """Leave out rows at or after this time."""
    time: Column = None
    """The column for the time window, the split and the trend. Found by name or by its content."""
    time_format: str | None = None
    """A `strptime` format such as `%d/%m/%Y`, `epoch`, or a spreadsheet's `days`."""
    drop_users: list[str] | None = None
    """Leave out the rows of these user ids, such as a guest's or a robot's."""
    drop_items: list[str] | None = None
    """Leave out the rows of these item ids."""
    min_user_clicks: int = Field(default=1, ge=1)
    """Drop users with fewer distinct clicked items."""
    min_item_clicks: int = Field(default=1, ge=1)
    """Drop items that fewer distinct users clicked."""
    separator: Separator = None
    r"""The text between fields, `tab`, `space` or an escape such as `\001`. Detected when unset."""
    list_separator: Separator = None
    """What parts a list of items within a cell, or `none`. Detected for lists in brackets."""
    flag_separator: Separator = None
    """What comes between a listed item and its 0/1 click flag, as in `N17-1`, or `none`."""
    header: bool | None = None
    """Whether the first row names the columns. Detected when unset."""
    encoding: Encoding = None
    """For files without a byte-order mark. Unset: UTF-8, with stray bytes as Windows Latin-1."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, needed only for numbers such as 1,234."""
    multiline: bool = False
    """Read each file in one task, as quoted line breaks require. Automatic if they come early."""
    max_bad_rows: float = Field(default=0.01, ge=0, le=1)
    """Stop if more than this share of the rows cannot be parsed."""

    @field_validator(
        "events", "target_events", "since", "until", "drop_users", "drop_items", mode="before"
    )
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [str(entry) for entry in value]
        return None if value is None else str(value)

    @field_validator("time_format")
    @classmethod
    def _named_in_any_case(cls, spelling: str | None) -> Any:
        return as_word(spelling, "epoch", "days")

    @model_validator(mode="after")
    def _columns_have_rules(self) -> "InputSettings":
        if self.value is not None and self.min_value is None:
            raise ValueError("input.value needs input.min_value, the least value of a click")
        if self.event is not None and not self.named_events:
            raise ValueError("input.event needs input.events, the event types that are clicks")
        return self

    @model_validator(mode="after")
    def _events_agree(self) -> "InputSettings":
        weights = {event.lower(): weight for event, weight in (self.event_weights or {}).items()}
        if self.event_weights is not None and max(weights.values(), default=0) <= 0:
            raise ValueError("input.event_weights needs an event type with a weight above 0")
        for event in self.events or ():
            if weights and event.lower() not in weights:
                raise ValueError(f"input.event_weights has no weight for {event!r} of input.events")
        for event in self.target_events or ():
            is_left_out = self.events and event.lower() not in map(str.lower, self.events)
            if is_left_out or (weights and weights.get(event.lower(), 0) <= 0):
                raise ValueError(
                    f"{event!r} of input.target_events is no click by input.events or "
                    "input.event_weights"
                )
        return self

    @property
    def named_events(self) -> list[str]:
        """The event types that any of these settings names."""
        return [*(self.events or ()), *(self.event_weights or ()), *(self.target_events or ())]

    @property
    def id_columns(self) -> dict[str, str]:
        """The user and item columns, where these settings name them."""
        given = {"user": self.user, "item": self.item}
        return {role: name for role, name in given.items() if isinstance(name, str)}

    @property
    def has_weights(self) -> bool:
        return self.event_weights is not None or self.weight_column is not None

    @property
    def history_needs_time(self) -> bool | None:
        """None: its times are used if they can be."""
        return None if self.repeats == "keep" else False

    def drop_rule(self) -> "InputSettings":
        """These settings, with every row a click, and all alike."""
        unset = "value", "min_value", "event", "weight_column", *EVENT_RULES
        return self.model_copy(update=dict.fromkeys(unset))
