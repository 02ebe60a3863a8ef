"""The files of a log, and the pieces in which they are read."""

import contextlib
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError, explain_unreadable
from upl_dist._base.locations import locate
from upl_dist._method import Array
from upl_dist._store.folder import compute_digest

PIECE_BYTES = 16 * 2**20
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}


class Cut(NamedTuple):
    """The `number`th of `of` about equal pieces of a file."""

    number: int = 0
    of: int = 1

    def span(self, size: int) -> range:
        return range(size * self.number // self.of, size * (self.number + 1) // self.of)


def list_leaves(fields: Iterable[pa.Field]) -> Iterator[tuple[pa.Field, ...]]:
    """The fields that lead to each column. Structs, also within lists, give one for each field."""
    for field in fields:
        kind = field.type
        while hasattr(kind, "value_field") and not pa.types.is_map(kind):
            kind = kind.value_type
        below = list_leaves(kind) if pa.types.is_struct(kind) else [()]
        yield from ((field, *path) for path in below)


def read_field_id(field: pa.Field, key: bytes = b"PARQUET:field_id") -> int | None:
    found = (field.metadata or {}).get(key)
    return None if found is None else int(found)


class ViewColumn(NamedTuple):
    name: str
    """The table's name for it today."""
    path: tuple[str, ...]
    """Where a file has it, in any letter case, if it does."""
    field_id: int | None
    """It goes before the path, in a file that has such ids."""


class TableView(NamedTuple):
    """What a table's log says of one of its files."""

    columns: tuple[ViewColumn, ...]
    deleted: bytes
    """A compressed bit for each row, or nothing."""
    needs_field_ids: bool = False

    def kept(self, rows: int) -> Array:
        bits = np.frombuffer(zlib.decompress(self.deleted), np.uint8)
        return np.asarray(np.unpackbits(bits, count=rows) == 0)


@dataclass(frozen=True)
class File:
    root: str
    """A location on the same file system."""
    path: str
    size: int
    modified: int | None
    partitions: dict[str, str | None]
    """The columns that Hive keeps in the names of folders."""
    view: TableView | None = None

    def __str__(self) -> str:
        return self.path

    def open(self) -> pa.NativeFile:
        return locate(self.root)[0].open_input_file(self.path)

    def compression(self) -> str | None:
        with self.open() as file:
            magic = file.read(8)
        return next((name for mark, name in _COMPRESSIONS.items() if re.match(mark, magic)), None)

    @contextlib.contextmanager
    def stream(self) -> Iterator[pa.NativeFile]:
        """The content, decompressed."""
        with pa.input_stream(self.open(), compression=self.compression()) as stream:
            yield stream


@contextlib.contextmanager
def explain_read_errors(file: File) -> Iterator[None]:
    """Name the file when Arrow or a decoder finds it broken."""
    try:
        yield
    except UnicodeError as error:
        raise UplError(
            f"{file} is not in the expected encoding ({error}). Set input.encoding."
        ) from None
    except (OSError, pa.ArrowException) as error:
        raise explain_unreadable(str(file), error, " Is it cut off, or out of reach?") from None


def cut_into_pieces(files: list[File], size: int = PIECE_BYTES) -> list[tuple[File, Cut]]:
    counts = [(file, math.ceil(file.size / size)) for file in files]
    return [(file, Cut(number, count)) for file, count in counts for number in range(count)]


def fingerprint(files: list[File]) -> str:
    return compute_digest(
        [[f.path, f.size, f.modified, *([str(f.view)] if f.view else [])] for f in files]
    )
