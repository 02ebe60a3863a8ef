"""Files that may be larger than memory: written by blocks, and read by blocks or mapped.

Such an Arrow file is still one record batch, so that a mapped matrix is one array.
"""

import contextlib
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from upl_dist._base.watchdog import note_progress
from upl_dist._method import Array
from upl_dist._store.arrays import decode_arrow, to_table
from upl_dist._store.folder import Folder, Stamp, Stamping

_BYTES = 2**22
_SMALL = 2**24
_METADATA = 2**14


def split_rows(rows: int, width: int) -> list[range]:
    """A matrix's rows in blocks of 4 MB, or in 256 larger ones."""
    # A narrow row takes less than the indices that go with it.
    step = max(1, _BYTES // 4 // max(16, width), rows // 256)
    return [range(start, min(rows, start + step)) for start in range(0, rows, step)]


class Matrix(NamedTuple):
    """A column of float32 vectors that arrive in blocks of rows."""

    width: int
    blocks: Iterable[Array]


class Numbers(NamedTuple):
    """A column of single numbers that arrive in blocks."""

    kind: type
    blocks: Iterable[Array]


class _Outline:
    """Takes what Arrow's writer gives it. The writer hands a column over without reading it."""

    closed = False

    def __init__(self) -> None:
        self.parts: list[Any] = []

    def write(self, part: Any) -> None:
        self.parts.append(part)


def write_arrow(
    folder: Folder, name: str, rows: int, columns: Mapping[str, Any], durable: bool = True
) -> Stamp:
    """Arrow lays the file out around placeholders that take no memory. The blocks replace them."""
    shapes, coming = dict(columns), dict[Any, Iterable[pa.Buffer]]()

    def make_placeholder(kind: type, count: int, blocks: Iterable[Array]) -> pa.Array:
        size = count * np.dtype(kind).itemsize
        empty = pa.py_buffer(mmap.mmap(-1, size + 1, mmap.MAP_PRIVATE, mmap.PROT_READ))[:size]
        if size:
            coming[empty.address] = (pa.py_buffer(np.ascontiguousarray(b, kind)) for b in blocks)
        return pa.Array.from_buffers(pa.from_numpy_dtype(kind), count, [None, empty])

    for key, column in columns.items():
        if isinstance(column, Numbers):
            shapes[key] = make_placeholder(column.kind, rows, column.blocks)
        elif isinstance(column, Matrix):
            values = make_placeholder(np.float32, rows * column.width, column.blocks)
            shapes[key] = pa.FixedSizeListArray.from_arrays(values, column.width)
    table, outline = to_table(shapes).combine_chunks(), _Outline()
    options = pa.ipc.IpcWriteOptions(allow_64bit=True)
    with pa.ipc.new_file(pa.PythonFile(outline, "w"), table.schema, options=options) as writer:
        writer.write_table(table)
    with folder.writing(name, durable) as stream:
        stamping = Stamping(stream)
        for part in outline.parts:
            for data in coming.pop(getattr(part, "address", None), [part]):
                stamping.write(data)
        is_whole = stamping.stamp["size"] == sum(map(len, outline.parts)) and not coming
        assert is_whole, f"{name} does not have the shape of its blocks"
    return stamping.stamp


def map_table(folder: Folder, name: str, stamp: Stamp) -> pa.Table:
    if stamp["size"] < _SMALL:
        return decode_arrow(folder.read(name, stamp, mapped=True))
    if folder.is_local:
        verify(folder, name, stamp)
        return decode_arrow(folder.read(name, mapped=True))
    with open_on_disk(folder, name, stamp) as path:
        return _map(path)


def read_table_blocks(folder: Folder, name: str, stamp: Stamp) -> Iterator[tuple[range, pa.Table]]:
    """Each block has a mapping of its own, so its pages leave the process with it."""
    with open_on_disk(folder, name, stamp) as path:
        rows = len(_map(path))
        for span in split_rows(rows, stamp["size"] // 4 // max(1, rows)):
            yield span, _map(path).slice(span.start, len(span))


def read_matrix_rows(folder: Folder, name: str, column: str, runs: Iterable[range]) -> Array:
    """Some rows of an Arrow file's vectors, and no other part of it. Nothing is verified."""
    with folder.opened(name) as file, tempfile.NamedTemporaryFile() as outline:
        # Arrow will not say where a column lies, but shows it in a file with only the two ends.
        size = outline.truncate(file.size())
        for start in (0, max(0, size - _METADATA)):
            os.pwrite(outline.fileno(), file.read_at(min(size, _METADATA), start), start)
        with pa.memory_map(outline.name) as mapped:
            data = mapped.read_buffer()
            vectors = decode_arrow(data)[column].chunk(0)
            first, width = (
                vectors.values.buffers()[1].address - data.address,
                vectors.type.list_size,
            )
        parts = [file.read_at(4 * width * len(run), first + 4 * width * run.start) for run in runs]
    return np.frombuffer(b"".join(parts), np.float32).reshape(-1, width)


def read_column_blocks(folder: Folder, name: str, stamp: Stamp, column: str) -> Iterator[pa.Array]:
    """One column of a Parquet file. Arrow's pool would keep what a whole read takes."""
    with open_on_disk(folder, name, stamp) as path:
        file = pq.ParquetFile(path, buffer_size=2**18, pre_buffer=False)
        yield from (b[0] for b in file.iter_batches(2**16, columns=[column], use_threads=False))


def _map(path: str) -> pa.Table:
    with pa.memory_map(path) as file:
        return decode_arrow(file.read_buffer())


def verify(folder: Folder, name: str, stamp: Stamp, copy: IO[bytes] | None = None) -> None:
    """Read a file through, and compare it with its stamp."""
    size, hasher = 0, xxhash.xxh3_64()
    with folder.opened(name) as file:
        while data := file.read(_BYTES if folder.is_local else 8 * _BYTES):
            note_progress()
            size += len(data)
            hasher.update(data)
            if copy:
                copy.write(data)
    folder.check(name, stamp, size, hasher.hexdigest())


@contextlib.contextmanager
def open_on_disk(folder: Folder, name: str, stamp: Stamp) -> Iterator[str]:
    """The path of the checked file, or of a copy that lasts as long as it is mapped."""
    with contextlib.ExitStack() as stack:
        copy = None if folder.is_local else stack.enter_context(tempfile.NamedTemporaryFile())
        verify(folder, name, stamp, copy)
        if copy:
            copy.flush()
        yield copy.name if copy else folder.resolve(name)[1]
