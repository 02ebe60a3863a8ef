"""The files that list items: propensities, and allow and deny lists."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config.input import InputSettings
from upl_dist._encoding import find_marked_encoding
from upl_dist._errors import UplError
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.lists import explode
from upl_dist._logs.columns.literals import parse
from upl_dist._logs.columns.values import as_ids, as_numbers, as_text
from upl_dist._logs.files import Cut, File
from upl_dist._logs.finding import find_files
from upl_dist._logs.formats.json_records import MAX_DOCUMENT
from upl_dist._logs.formats.parts import open_part
from upl_dist._logs.formats.text import Text
from upl_dist._logs.log import locate_columns, open_first_part
from upl_dist._logs.tally import Tally, quote

# In a bare list, spaces and commas are part of the ids.
_BARE = InputSettings(separator="\x1f", header=False)


def read_propensities(location: str) -> pa.Table:
    """The columns item and theta, with each item once."""
    items, thetas = [], []
    for source, (item, text) in _read_columns(location, ["item", "theta"], InputSettings()):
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
    settings, skip = _BARE, set[str]()
    first, _ = open_first_part(find_files(location), settings, location)
    top = first.sample()[0][:20].to_pylist() if first.separator else []
    if top and top[0].startswith("[") and (array := _parse_array_of_ids(first.file)):
        return array
    rows = list(map(_read_cells, top))
    for number, cells in enumerate(rows[:10]):
        named = naming.find_candidates("item", cells) or naming.find_named("id", cells)
        is_table = len(cells) > 1 and all(len(row) >= len(cells) for row in rows[number + 1 :])
        if named and (is_table or all(map(_is_title, top[:number]))):
            skip = set(top[: number + 1])
            if len(cells) > 1:
                settings = InputSettings(item=cells[named[0]])
            break
    found = _read_columns(location, ["item"], settings)
    # A model of an earlier release may have an item \N, which is then one to deny.
    batches = (as_text(ids, source).drop_null().to_pylist() for source, (ids,) in found)
    return [text for ids in batches for text in ids if text not in skip]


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
    location: str, roles: list[str], settings: InputSettings
) -> Iterator[tuple[object, list[pa.Array]]]:
    files, tally = find_files(location), Tally(0)
    first, _ = open_first_part(files, settings, location)
    places = {role: _find_place(role, n, first.names, first.file) for n, role in enumerate(roles)}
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


def _find_place(role: str, position: int, names: Sequence[str], source: object) -> int:
    found = naming.find_candidates(role, names) or (
        naming.find_named("id", names) if role == "item" else []
    )
    if numbered := naming.are_placeholders(names):
        position += naming.is_index(names[0])
    if (
        numbered
        or not any(names)
        or (len(names) == 1 and not naming.find_candidates("theta", names))
    ):
        found = [position][: len(names) > position]
    if len(found) != 1:
        raise UplError(f"{source} needs one column named {role}. {naming.describe_names(names)}")
    return found[0]
