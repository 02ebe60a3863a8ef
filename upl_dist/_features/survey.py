"""A fixed sample of a catalogue's items, whatever the order of its rows and however it is cut."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import xxhash

from upl_dist._logs.catalogue import Rows
from upl_dist._logs.columns.cells import cell_text
from upl_dist._method import Array
from upl_dist._store.arrays import arrow_bytes, arrow_table, whole

_ITEMS = 5000


def as_text(rows: Rows) -> Rows:
    return Rows(rows.ids, {name: cell_text(cells) for name, cells in rows.cells.items()})


def joined(parts: list[Rows]) -> Rows:
    """Their cells are text."""
    cells = {name: pa.concat_arrays([p.cells[name] for p in parts]) for name in parts[0].cells}
    return Rows(pa.concat_arrays([part.ids for part in parts]), cells)


def to_bytes(rows: Rows) -> pa.Buffer:
    return arrow_bytes({"": rows.ids, **rows.cells})  # Every column has a name.


def from_bytes(data: bytes | pa.Buffer) -> Rows:
    table = arrow_table(pa.py_buffer(data))
    cells = {name: whole(table[name]) for name in table.column_names}
    return Rows(cells.pop(""), cells)


def sample_of(batches: Iterable[Rows]) -> Rows | None:
    """One row each of the items whose ids have the lowest hashes, as text."""
    kept, lowest = list[Rows](), np.zeros(0, np.uint64)
    for rows in batches:
        hashes = _hashes(rows.ids)
        lowest = np.union1d(lowest, hashes)[:_ITEMS]
        if len(lowest):
            both = joined([*kept, as_text(rows.take(np.flatnonzero(hashes <= lowest[-1])))])
            kept = [both.take(np.unique(_hashes(both.ids), return_index=True)[1][:_ITEMS])]
    return kept[0] if kept else None


def _hashes(ids: pa.Array) -> Array:
    return np.array(list(map(xxhash.xxh3_64_intdigest, ids.cast("binary").to_pylist())), np.uint64)
