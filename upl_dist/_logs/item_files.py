"""The files that list items: propensities, and allow and deny lists."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.encoding import find_marked_encoding
from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.deciding import Sample, UnknownIdColumn
from upl_dist._logs.columns.lists import explode
from upl_dist._logs.columns.literals import parse
from upl_dist._logs.columns.matching import NO_IDS, Matcher, RunIds
from upl_dist._logs.columns.values import as_ids, as_numbers, as_text
from upl_dist._logs.files import Cut, File
from upl_dist._logs.finding import find_files
from upl_dist._logs.formats.json_records import MAX_DOCUMENT
from upl_dist._logs.formats.parts import Part, open_part
from upl_dist._logs.formats.text import Text
from upl_dist._logs.log import locate_columns, open_first_part
from upl_dist._logs.tally import Tally, quote

# In a bare list, spaces and commas are part of the ids.
_BARE = InputSettings(separator="\x1f", header=False)


def read_propensities(location: str, run: RunIds = NO_IDS) -> pa.Table:
    """The columns item and theta, with each item once."""
    items, thetas, settings = [], [], InputSettings(item=run.columns.get("item"))
    first, sample = open_first_part(find_files(location), settings, location)
    column = _require_place("theta", _list_places("theta", 1, sample.names), sample)
    places = {"item": _find_item_column(sample, run, [column], trusted_from=1), "theta": column}
    for source, (item, text) in _read_columns(location, first, places, settings):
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


class ItemList(NamedTuple):
    """A file with an id on each line, or a table with an item column."""

    location: str
    settings: InputSettings
    first: Part
    sample: Sample
    item: int
    above: frozenset[str]
    """The lines that are titles or a header."""

    def read(self) -> list[str]:
        top = self.sample.rows[0][:1].to_pylist() if self.first.separator else []
        is_array = top and top[0].startswith("[")
        if is_array and (array := _parse_array_of_ids(self.first.file)) is not None:
            return array
        found = _read_columns(self.location, self.first, {"item": self.item}, self.settings)
        # A model of an earlier release may have an item \N, which is then one to deny.
        batches = (as_text(ids, source).drop_null().to_pylist() for source, (ids,) in found)
        return [text for ids in batches for text in ids if text not in self.above]


def open_item_list(location: str, run: RunIds = NO_IDS) -> ItemList:
    settings, above, files = _BARE, list[str](), find_files(location)
    first, sample = open_first_part(files, settings, location)
    lines = sample.rows[0][:20].to_pylist() if first.separator else []
    rows = list(map(_read_cells, lines))
    for number, cells in enumerate(rows[:10]):
        named = naming.find_named(run.columns["item"], cells) if "item" in run.columns else []
        named = named or naming.find_candidates("item", cells) or naming.find_named("id", cells)
        is_table = len(cells) > 1 and all(len(row) >= len(cells) for row in rows[number + 1 :])
        if named and (is_table or all(map(_is_title, lines[:number]))):
            above = lines[: number + 1]
            settings = InputSettings(item=cells[named[0]]) if len(cells) > 1 else settings
            break
    else:
        settings = InputSettings(format="csv") if _has_ids_in_cells(lines, rows, run) else settings
    if settings != _BARE:
        first, sample = open_first_part(files, settings, location)
    item = _find_item_column(sample, run)
    return ItemList(location, settings, first, sample, item, frozenset(above))


def _has_ids_in_cells(lines: list[str], rows: list[list[str]], run: RunIds) -> bool:
    """Whether no whole line is an item, and some of their cells are."""
    if not lines or lines[0].startswith("[") or len(set(map(len, rows))) > 1:
        return False
    cells = [cell for row in rows for cell in row]
    return bool(not run.are_known("item", lines).any() and run.are_known("item", cells).any())


def read_first_cells(location: str) -> list[list[str]]:
    """The first lines in rough cells, or the names alone where the format has them."""
    first, _ = open_first_part(find_files(location), _BARE, location)
    if not first.separator:
        return [first.names]
    lines = first.sample()[0][:100].to_pylist()
    return [[*_read_cells(line), *first.file.partitions] for line in lines if line]


def _read_cells(line: str) -> list[str]:
    return [cell.strip(' "') for cell in re.split(r"[,;|\t\x01]", line)]


def _parse_array_of_ids(file: File) -> list[str] | None:
    with file.stream() as stream, contextlib.suppress(ValueError):
        text, complete = Text(file, find_marked_encoding(stream.read(512))).start(MAX_DOCUMENT)
        [ids] = parse(text)
        if complete and all(isinstance(one, str) for one in ids):
            return [one.strip() for one in ids]
    return None


def _is_title(line: str) -> bool:
    return line.lower().startswith(("sep=", "#")) or " " in line or not line.strip(",;\t")


def _read_columns(
    location: str, first: Part, places: dict[str, int], settings: InputSettings
) -> Iterator[tuple[object, list[pa.Array]]]:
    files, tally, roles = find_files(location), Tally(0), list(places)
    for file in files:
        if part := open_part(file, settings, first):
            wanted = list(locate_columns(part, first, places).values())
            for found in part.read(wanted, Cut(), tally):
                yield (
                    file,
                    list(explode(dict(zip(roles, found, strict=True)), file, tally).values()),
                )
    if tally.example:
        raise UplError(f"Cannot parse {tally.example}.")
    tally.check()


def _find_item_column(
    table: Sample, run: RunIds, taken: Sequence[int] = (), trusted_from: float = 0.5
) -> int:
    matcher = Matcher(table, run)
    usual = [*matcher.list_usual("item"), _list_places("item", 0, table.names)]
    found = matcher.choose("item", usual, taken, trusted_from)
    return _require_place("item", [] if found is None else [found], table)


def _list_places(role: str, position: int, names: Sequence[str]) -> list[int]:
    """By its name, or by its position where the columns have none to go by."""
    if numbered := naming.are_placeholders(names):
        position += naming.is_index(names[0])
    is_alone = len(names) == 1 and not naming.find_candidates("theta", names)
    if numbered or is_alone or not any(names):
        return [position][: len(names) > position]
    return naming.find_candidates(role, names)


def _require_place(role: str, found: Sequence[int], table: Sample) -> int:
    if len(found) != 1:
        raise (UnknownIdColumn if role == "item" else UplError)(
            f"{table.source} needs one column named {role}. {naming.describe_names(table.names)}"
        )
    return found[0]
