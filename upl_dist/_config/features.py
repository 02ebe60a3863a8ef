"""The `features` settings: where the catalogue is, and what its columns are."""

import os
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from upl_dist._base.locations import make_absolute
from upl_dist._config.input import Column, Encoding, InputSettings, Separator
from upl_dist._config.section import Section

IN_MEMORY = "<a table in memory>"
Kind = Literal["categories", "tags", "numbers", "text", "embeddings", "ignore"]
OVERRULED: tuple[Kind, ...] = get_args(Kind)
READING = ("format", "separator", "header", "encoding", "max_bad_rows")


class Held(str):
    """A program's table, of which stored or sent settings keep only the mention."""

    table: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (IN_MEMORY,)

    def __deepcopy__(self, memo: Any) -> "Held":
        return self


def _parse_catalogue(value: Any, info: ValidationInfo) -> str | None:
    if value is None or isinstance(value, Held):
        return value
    if isinstance(value, str | os.PathLike):
        as_given = value == IN_MEMORY or info.data.get("format") == "table"
        return os.fspath(value) if as_given else make_absolute(value)
    held = Held(IN_MEMORY)
    held.table = value
    return held


class FeatureSettings(Section):
    format: Literal["auto", "csv", "jsonl", "parquet", "orc", "adjacency", "table"] = "auto"
    """As `input.format`. In `adjacency`, each line is an item and then its tags."""
    items: Annotated[Any | None, PlainValidator(_parse_catalogue)] = None
    """A catalogue: a table with an item column and any others. In Python, also a DataFrame."""
    id: Column = None
    """Its item column: a name, or a position from 1. Found by name when unset."""
    categories: list[str] | None = None
    """Columns to take for one category each, by name or position. Unset: told by their values."""
    tags: list[str] | None = None
    """The same for lists of tags."""
    numbers: list[str] | None = None
    """The same for numbers and dates."""
    text: list[str] | None = None
    """The same for free text."""
    embeddings: list[str] | None = None
    """The same for lists of numbers, all of one length."""
    ignore: list[str] | None = None
    """Columns not to learn from. They can still be shown."""
    separator: Separator = None
    """As `input.separator`, for the catalogue."""
    header: bool | None = None
    """As `input.header`, for the catalogue."""
    encoding: Encoding = None
    """As `input.encoding`, for the catalogue."""
    max_bad_rows: float = Field(default=0.01, ge=0, le=1)
    """As `input.max_bad_rows`, for the catalogue."""

    @field_validator(*OVERRULED, mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return [str(entry) for entry in value] if isinstance(value, list | tuple) else value

    @model_validator(mode="after")
    def _has_a_catalogue(self) -> "FeatureSettings":
        given = [key for key in ("id", *OVERRULED) if getattr(self, key)]
        if given and not self.items:
            raise ValueError(f"features.{given[0]} needs a catalogue in features.items")
        return self

    def to_input_settings(self) -> InputSettings:
        """Descriptions have quoted line breaks anywhere, so separated text is never cut."""
        return InputSettings(**{key: getattr(self, key) for key in READING}, multiline=True)
