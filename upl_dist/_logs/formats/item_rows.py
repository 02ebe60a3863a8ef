"""Reads a file with a row for each item, in which a list stays one cell."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.cells import MARK
from upl_dist._logs.columns.values import as_strings
from upl_dist._logs.files import Cut, explain_read_errors
from upl_dist._logs.formats.json_records import JsonLines, list_leaves
from upl_dist._logs.formats.parts import Part
from upl_dist._logs.formats.separated import Adjacency, MatrixMarket
from upl_dist._logs.tally import Tally

Cells = dict[str, pa.Array]


def make_distinct_names(names: Sequence[str]) -> list[str]:
    """A column without a name of its own is called by its position."""
    found: dict[str, None] = {}
    for place, name in enumerate(names, 1):
        found[name if name and name not in found else f"column {place}"] = None
    return list(found)


def read_item_rows(part: Part, cut: Cut, tally: Tally) -> Iterator[Cells]:
    reader = part.reader
    if isinstance(reader, MatrixMarket):
        raise UplError(f"{part.file} is a matrix. Save it with a row for each item and feature.")
    if not isinstance(reader, Adjacency | JsonLines):
        for found in part.read(range(len(part.names)), cut, tally):
            yield dict(zip(make_distinct_names(part.names), found, strict=True))
        return
    with explain_read_errors(part.file):
        batches = (
            ({"item": pc.list_element(r, 0), "tags": pc.list_slice(r, 1)} for r in lines)
            if isinstance(reader, Adjacency) and (lines := reader.records(cut, tally))
            else map(_to_columns, reader.records(cut, tally))
        )
        for cells in filter(None, batches):
            tally.read += (rows := len(next(iter(cells.values()))))
            folders = part.file.partitions.items()
            yield {k: pa.repeat(pa.scalar(v, pa.string()), rows) for k, v in folders} | cells


def read_first_rows(part: Part) -> Cells:
    with contextlib.closing(read_item_rows(part, Cut(), Tally())) as batches:  # type: ignore[type-var]
        return next((cells for cells in batches if len(next(iter(cells.values())))), {})


def _to_columns(records: Any) -> Cells:
    if len(records) == 1 and _is_keyed(records[0]):
        records = [
            {**value, "item": key} if isinstance(value, dict) else {"item": key, "tags": value}
            for key, value in records[0].items()
        ]
    columns = defaultdict[str, list[str | None]](lambda: [None] * len(records))
    for row, record in enumerate(records):
        for name, text, listed in list_leaves(record):
            cells = columns[name]
            if text is not None:
                cells[row] = f"{cells[row] or ''}{MARK}{text}" if listed else text
    return {name: as_strings(cells) for name, cells in columns.items()}


def _is_keyed(record: Any) -> bool:
    """Whether one object holds every item, each under its id."""
    if not isinstance(record, dict) or naming.find_candidates("item", list(record)):
        return False
    return len(record) > 1 and all(isinstance(value, list | dict) for value in record.values())
