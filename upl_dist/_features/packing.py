"""A catalogue's rows in a few plain columns, which is how Spark shuffles them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._features.tokens import Column, Tokens, extract_shown_text, list_shown_names, tokenise
from upl_dist._logs.catalogue import Rows
from upl_dist._logs.tally import Tally
from upl_dist._method import Array
from upl_dist._store.arrays import as_one_chunk, to_numpy

PACKED = "id string, keys binary, values binary, text string"
_BETWEEN = "\x1e"  # No text to show has a control character.


def pack(columns: Sequence[Column], rows: Rows, tally: Tally) -> pa.RecordBatch:
    tokens, count = tokenise(columns, rows, tally), len(rows.ids)
    starts = np.searchsorted(tokens.row, np.arange(count + 1))

    def binary(values: Array) -> pa.Array:
        offsets = pa.py_buffer((starts * values.itemsize).astype(np.int32))
        return pa.Array.from_buffers(pa.binary(), count, [None, offsets, pa.py_buffer(values)])

    shown = [rows.cells[name] for name in list_shown_names(columns)]
    text = pack_text(shown) if shown else pa.nulls(count, pa.string())
    packed = [rows.ids, binary(tokens.key), binary(tokens.value), text]
    return pa.RecordBatch.from_arrays(packed, ["id", "keys", "values", "text"])


def pack_text(columns: Sequence[pa.Array]) -> pa.Array:
    texts = (extract_shown_text(cells).fill_null("") for cells in columns)
    return pc.binary_join_element_wise(*texts, _BETWEEN)


def unpack_tokens(packed: pa.Table, row: Array) -> Tokens:
    """`row` numbers the item of each packed row."""
    keys, values = (as_one_chunk(packed[name]).fill_null(b"") for name in ("keys", "values"))
    counts = to_numpy(pc.binary_length(keys)) // 8
    key, value = (
        np.frombuffer(b"".join(column.to_pylist()), kind)
        for column, kind in ((keys, np.int64), (values, np.float32))
    )
    return Tokens(np.repeat(row.astype(np.int64), counts), key, value).merged()


def unpack_text(packed: pa.Table, row: Array, names: Sequence[str]) -> dict[str, pa.Array]:
    """A row for each item, in order. Of several rows, the longest is shown."""
    text = as_one_chunk(packed["text"]).fill_null(_BETWEEN * (len(names) - 1))
    table = pa.table({"row": row, "short": pc.negate(pc.utf8_length(text)), "text": text})
    table = table.sort_by([(name, "ascending") for name in table.column_names])
    first = np.unique(to_numpy(table["row"]), return_index=True)[1]
    cells = pc.split_pattern(as_one_chunk(table["text"]).take(first), _BETWEEN)
    return {name: pc.list_element(cells, place) for place, name in enumerate(names)}
