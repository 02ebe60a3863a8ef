"""A table of items and their features: decided on from its first rows, then read anywhere."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config.features import READING, FeatureSettings
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.cells import cells_as_text
from upl_dist._logs.columns.deciding import Sample
from upl_dist._logs.columns.matching import NO_IDS, Matcher, RunIds
from upl_dist._logs.columns.values import as_ids
from upl_dist._logs.files import Cut, File
from upl_dist._logs.finding import find_files
from upl_dist._logs.formats.frames import Columns
from upl_dist._logs.formats.item_rows import (
    Cells,
    make_distinct_names,
    read_first_rows,
    read_item_rows,
)
from upl_dist._logs.formats.parts import Part, open_part
from upl_dist._logs.tally import Tally, quote
from upl_dist._store.arrays import encode_parquet

_MOST_COLUMNS = 5000
_MANY_ROWS = 10


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which columns a catalogue has."""

    source: str
    names: list[str]
    id: str

    @classmethod
    def of(
        cls,
        source: object,
        cells: Cells,
        given: int | str | None,
        run: RunIds,
        are_new: bool = False,
    ) -> "Layout":
        """`cells` are of the first rows. If their items `are_new`, few need match the run's."""
        names = list(cells)
        if len(names) > _MOST_COLUMNS:
            raise UplError(
                f"{source} has {len(names):,} columns, and a catalogue at most {_MOST_COLUMNS:,}. "
                "Put tags or an embedding in one column, as a list."
            )
        if given is not None:
            return cls(str(source), names, find_column("id", given, names, source))
        matcher = Matcher(Sample(source, names, list(cells.values())), run)
        first = int(len(names) > 2 and names[0] == "column 1" and names[1] != "column 2")
        usual = [*filter(None, matcher.list_usual("item")), [first]]
        described = [place for place, name in enumerate(names) if _recurs(cells[name])]
        described = [place for place in described if not any(place in group for group in usual)]
        found = matcher.choose("item", usual, described, 0 if are_new else 1, "features.id")
        return cls(str(source), names, names[usual[0][0] if found is None else found])

    @property
    def others(self) -> list[str]:
        return [name for name in self.names if name != self.id]

    def rows(self, cells: Cells, tally: Tally) -> "Rows":
        """Those with an id. A column that these cells lack is empty."""
        by_name = {naming.normalise(name): column for name, column in cells.items()}
        blank = pa.nulls(len(next(iter(cells.values()))), pa.string())
        columns = {n: cells.get(n, by_name.get(naming.normalise(n), blank)) for n in self.names}
        ids = as_ids(columns.pop(self.id), self.source)
        tally.drop("no_item", ids.null_count)
        words = ids.filter(pc.invert(pc.match_substring_regex(ids, r"\d")))
        if len(ids) > _MANY_ROWS and len(words) == 1 and words[0] == ids[-1]:
            tally.warnings["total"] = (
                f"{self.source} has the id {quote(words[0].as_py())} after rows whose ids all have "
                "digits. If that row is a total or a note, remove it, or it may be recommended."
            )
        rows = Rows(ids, columns)
        return rows.take(np.flatnonzero(ids.is_valid())) if ids.null_count else rows


def _recurs(column: pa.Array) -> bool:
    """As a category or a list does. A catalogue has most ids once."""
    return pa.types.is_nested(column.type) or 2 * len(cells_as_text(column).unique()) < len(column)


@dataclasses.dataclass(frozen=True)
class Rows:
    ids: pa.Array
    cells: Cells

    def take(self, rows: Any) -> "Rows":
        return Rows(self.ids.take(rows), {k: column.take(rows) for k, column in self.cells.items()})


@dataclasses.dataclass(frozen=True)
class Catalogue:
    files: list[File]
    first: Part
    settings: InputSettings
    layout: Layout

    def read(self, file: File, cut: Cut, tally: Tally) -> Iterator[Rows]:
        with reword_errors():
            same = file == self.first.file
            part = self.first if same else open_part(file, self.settings, self.first)
            for cells in read_item_rows(part, cut, tally) if part else ():
                if part and part.separator and self.first.separator and not part.has_header:
                    cells = dict(zip(self.layout.names, cells.values(), strict=False))
                if not naming.find_named(self.layout.id, list(cells)):
                    raise UplError(
                        f"{file} has no column {quote(self.layout.id)}, as {self.first.file} has. "
                        + naming.describe_names(list(cells))
                    )
                yield self.layout.rows(cells, tally)


def open_catalogue(
    location: str,
    settings: FeatureSettings,
    run: RunIds = NO_IDS,
    label: str | None = None,
    are_new: bool = False,
) -> Catalogue:
    # The reader knows a header by the name of its item column.
    sought = settings.id if isinstance(settings.id, str) else run.columns.get("item", "id")
    reader = settings.to_input_settings().model_copy(update={"item": sought})
    with reword_errors():
        files = find_files(location)
        for file in files:
            if (part := open_part(file, reader, is_log=False)) and (cells := read_first_rows(part)):
                if _has_missed_header(part, cells, reader):
                    headed = settings.model_copy(update={"header": True})
                    return open_catalogue(location, headed, run, label, are_new)
                layout = Layout.of(label or file, cells, settings.id, run, are_new)
                return Catalogue(files, part, reader, layout)
    raise UplError(f"The catalogue {format_location(location)} has no rows.")


def _has_missed_header(part: Part, cells: Cells, reader: InputSettings) -> bool:
    """As in `item,0,1,2`, whose numbers are no names for a log's columns."""
    corner = str(next(iter(cells.values()))[0].as_py())
    named = naming.find_candidates("item", [corner]) or naming.find_named("id", [corner])
    return bool(named) and reader.header is None and not part.has_header


def frame_as_parquet(table: Any) -> pa.Buffer:
    """A table in memory. An index of pandas is the ids if no column is named so."""
    columns = Columns(table)
    if not columns.rows:
        raise UplError("The catalogue has no rows.")
    found = {name: columns.get(n) for n, name in enumerate(make_distinct_names(columns.names))}
    named = [n for n in found if naming.settles("item", n) or naming.normalise(n) == "id"]
    if not named and (ids := columns.unnamed_index()) is not None:
        found = {"id": ids, **found}
    return encode_parquet(found)


def find_column(key: str, given: int | str, names: Sequence[str], source: object) -> str:
    """A name goes before a position."""
    found = (
        naming.find_named(str(given), names) if str(given) in names or not _is_place(given) else []
    )
    if not found and _is_place(given) and 1 <= int(given) <= len(names):
        found = [int(given) - 1]
    if not found:
        raise UplError(
            f"{source} has no column {quote(given)} for features.{key}. "
            f"{naming.describe_names(names)}"
        )
    return names[found[0]]


def _is_place(given: int | str) -> bool:
    return str(given).isdecimal()


def reword_error(text: str) -> str:
    text = text.replace("input.user and input.item", "features.id")
    return re.sub(rf"\binput\.({'|'.join(READING)})\b", r"features.\1", text)


@contextlib.contextmanager
def reword_errors() -> Iterator[None]:
    """The reader's advice names a log's settings."""
    try:
        yield
    except UplError as error:
        raise type(error)(reword_error(str(error))) from None


def check_rows(tally: Tally, source: object) -> None:
    """Stop or warn, once the whole catalogue has been read."""
    tally.warnings = {kind: reword_error(text) for kind, text in tally.warnings.items()}
    if lost := tally.dropped["no_item"]:
        tally.warnings["no_item"] = f"{source} has {lost:,} rows without an id, which are left out."
    with reword_errors():
        tally.check()
