"""Finds the files that a path, folder, glob or URI stands for."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from upl_dist._errors import UplError, unreadable
from upl_dist._locations import absolute, entries, info_of, locate, shown, split_query
from upl_dist._store.folder import digest

PIECE_BYTES = 16 * 2**20
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
_NOT_DATA = re.compile(r"[._]|~\$|(readme|license)(\.\w+)?$|thumbs\.db$|desktop\.ini$", re.I)


class Cut(NamedTuple):
    """The `number`th of `of` about equal pieces of a file."""

    number: int = 0
    of: int = 1

    def span(self, size: int) -> range:
        return range(size * self.number // self.of, size * (self.number + 1) // self.of)


@dataclass(frozen=True)
class File:
    root: str
    """A location on the same file system."""
    path: str
    size: int
    modified: int | None
    partitions: dict[str, str | None]
    """The columns that Hive keeps in the names of folders."""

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
def reading(file: File) -> Iterator[None]:
    """Name the file when Arrow or a decoder finds it broken."""
    try:
        yield
    except UnicodeError as error:
        raise UplError(
            f"{file} is not in the expected encoding ({error}). Set input.encoding."
        ) from None
    except (OSError, pa.ArrowException) as error:
        raise unreadable(str(file), error, " Is it cut off, or out of reach?") from None


def find_files(location: str | Sequence[str]) -> list[File]:
    """Every data file, in order of path. Markers such as _SUCCESS and hidden files are not data."""
    if not isinstance(location, str):
        return sorted(
            {file.path: file for one in location for file in find_files(one)}.values(), key=str
        )
    root, pattern = _split_glob(absolute(location))
    filesystem, base = locate(root)
    info = info_of(filesystem, base)
    if info.type == fs.FileType.File and not pattern:
        return [File(root, base, info.size, info.mtime_ns, {})]
    if info.type != fs.FileType.Directory:
        raise UplError(f"{shown(location)} does not exist, or is not a file or folder.")
    files = [
        File(root, info.path, info.size, info.mtime_ns, _partitions(info.path[len(base) :]))
        for info in _walk(filesystem, base, pattern)
    ]
    if not files:
        raise UplError(f"{shown(location)} holds or matches no data files.")
    return sorted(files, key=str)


def pieces_of(files: list[File], size: int = PIECE_BYTES) -> list[tuple[File, Cut]]:
    counts = [(file, math.ceil(file.size / size)) for file in files]
    return [(file, Cut(number, count)) for file, count in counts for number in range(count)]


def fingerprint(files: list[File]) -> str:
    return digest([[file.path, file.size, file.modified] for file in files])


def fingerprint_of(location: str) -> str:
    return fingerprint(find_files(location))


def _split_glob(uri: str) -> tuple[str, list[str]]:
    """The folder above the first wildcard, and the patterns of the names below it."""
    if uri.startswith("/") and locate(uri)[0].get_file_info(uri).type != fs.FileType.NotFound:
        return uri, []
    path, query = split_query(uri)
    names = path.split("/")
    plain = next((n for n, name in enumerate(names) if re.search(r"[*?\[]", name)), len(names))
    return ("/".join(names[:plain]) or "/") + query, names[plain:]


def _walk(filesystem: fs.FileSystem, folder: str, pattern: list[str]) -> Iterator[fs.FileInfo]:
    if (
        not pattern
        and filesystem.get_file_info(f"{folder}/_delta_log").type != fs.FileType.NotFound
    ):
        raise UplError(
            f"{folder} is a Delta table, whose files include deleted rows. Use input.format=table."
        )
    any_depth = pattern[:1] == ["**"]
    rest = pattern[1:] if any_depth else pattern
    for info in entries(filesystem, folder):
        if _NOT_DATA.match(info.base_name):
            continue
        matches = not rest or fnmatchcase(info.base_name, rest[0])
        if info.is_file and matches and len(rest) <= 1:
            yield info
        elif info.type == fs.FileType.Directory and (matches or any_depth):
            yield from _walk(filesystem, info.path, rest[1:] if matches else pattern)


def _partitions(path: str) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in path.split("/")[:-1] if "=" in name)
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}
