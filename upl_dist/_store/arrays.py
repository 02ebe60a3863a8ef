"""NumPy arrays to and from Parquet and Arrow files, without copies where Arrow allows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from upl_dist._method import Array


def to_table(columns: Mapping[str, Any]) -> pa.Table:
    """A matrix becomes a column of fixed-size lists."""

    def convert(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        flat = from_numpy(values.ravel())
        return (
            pa.FixedSizeListArray.from_arrays(flat, values.shape[1]) if values.ndim == 2 else flat
        )

    return pa.table({name: convert(values) for name, values in columns.items()})


def as_one_chunk(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_numpy(column: pa.ChunkedArray | pa.Array) -> Array:
    """A read-only view of a numeric column. Arrow's own conversion would import pandas."""
    values = as_one_chunk(column) if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_fixed_size_list(values.type):
        return to_numpy(values.flatten()).reshape(len(values), values.type.list_size)
    if pa.types.is_boolean(values.type):
        return to_numpy(values.cast(pa.uint8())).view(bool)
    kind = "f" if pa.types.is_floating(values.type) else str(values.type)[0]
    dtype = np.dtype(f"{kind}{values.type.bit_width // 8}")
    if not len(values):
        return np.empty(0, dtype)
    view = np.frombuffer(values.buffers()[1], dtype, len(values), values.offset * dtype.itemsize)
    view.flags.writeable = False
    return view


def from_numpy(values: Array) -> pa.Array:
    """`pa.array` would import pandas, which takes longer than a whole small command."""
    if values.dtype.kind not in "iuf" or not values.dtype.isnative:
        return pa.array(values)
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, data])


def from_strings(texts: Sequence[str]) -> pa.Array:
    """As `from_numpy`, for text."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(
        len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    )


def join_strings(blocks: Iterable[pa.Array], rows: int) -> pa.Array:
    """`pa.concat_arrays` would need every block at once, and so twice the memory."""
    offsets, text, row = np.zeros(rows + 1, np.int32), bytearray(), 1
    for block in blocks:
        block = block if block.type == pa.string() else block.cast(pa.string())
        _, bounds, data = block.buffers()
        block_offsets = np.frombuffer(bounds, np.int32, len(block) + 1, 4 * block.offset)
        offsets[row : row + len(block)], row = (
            block_offsets[1:] - block_offsets[0] + len(text),
            row + len(block),
        )
        text += memoryview(data)[block_offsets[0] : block_offsets[-1]]
    return pa.StringArray.from_buffers(rows, pa.py_buffer(offsets), pa.py_buffer(text))


def encode_arrow(columns: Mapping[str, Any]) -> pa.Buffer:
    table, sink = to_table(columns).combine_chunks(), pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def decode_arrow(data: pa.Buffer) -> pa.Table:
    return pa.ipc.open_file(data).read_all()


def encode_parquet(columns: Mapping[str, Any], compact: bool = True) -> pa.Buffer:
    """Random numbers barely compress, and plain pages are read at the speed of a copy."""
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    sink = pa.BufferOutputStream()
    table = to_table(columns).combine_chunks()
    if not compact:
        table = table.cast(pa.schema([field.with_nullable(False) for field in table.schema]))
    pq.write_table(table, sink, **({} if compact else plain))
    return sink.getvalue()


def decode_parquet(data: pa.Buffer, columns: list[str] | None = None) -> pa.Table:
    """Of the `columns`, those that the file has."""
    file = pq.ParquetFile(pa.BufferReader(data))
    return file.read(columns, use_threads=False)
