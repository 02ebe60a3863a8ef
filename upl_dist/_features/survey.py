"""A fixed sample of a catalogue's items, whatever the order of its rows and however it is cut."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import xxhash

from upl_dist._logs.catalogue import Rows
from upl_dist._logs.columns.cells import cells_as_text
from upl_dist._method import Array
from upl_dist._store.arrays import as_one_chunk, decode_arrow, encode_arrow

_ITEMS = 5000


def as_text(rows: Rows) -> Rows:
    return Rows(rows.ids, {name: cells_as_text(cells) for name, cells in rows.cells.items()})


def concat_rows(parts: list[Rows]) -> Rows:
    """Their cells are text."""
    cells = {name: pa.concat_arrays([p.cells[name] for p in parts]) for name in parts[0].cells}
    return Rows(pa.concat_arrays([part.ids for part in parts]), cells)


def to_bytes(rows: Rows) -> pa.Buffer:
    return encode_arrow({"": rows.ids, **rows.cells})  # Every column has a name.


def from_bytes(data: bytes | pa.Buffer) -> Rows:
    table = decode_arrow(pa.py_buffer(data))
    cells = {name: as_one_chunk(table[name]) for name in table.column_names}
    return Rows(cells.pop(""), cells)


def sample_items(batches: Iterable[Rows]) -> Rows | None:
    """One row each of the items whose ids have the lowest hashes, as text."""
    kept, lowest = list[Rows](), np.zeros(0, np.uint64)
    for rows in batches:
        hashes = _hash_ids(rows.ids)
        lowest = np.union1d(lowest, hashes)[:_ITEMS]
        if len(lowest):
            both = concat_rows([*kept, as_text(rows.take(np.flatnonzero(hashes <= lowest[-1])))])
            kept = [both.take(np.unique(_hash_ids(both.ids), return_index=True)[1][:_ITEMS])]
    return kept[0] if kept else None


def _hash_ids(ids: pa.Array) -> Array:
    return np.array(list(map(xxhash.xxh3_64_intdigest, ids.cast("binary").to_pylist())), np.uint64)
