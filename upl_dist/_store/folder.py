"""Whole-file reads and atomic writes on any file system that PyArrow can reach."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import xxhash
from pyarrow import fs

from upl_dist._base.errors import UplError
from upl_dist._base.locations import (
    format_location,
    get_info,
    list_entries,
    locate,
    make_absolute,
    split_query,
)
from upl_dist._base.watchdog import note_progress
from upl_dist._store.streams import (
    clear_dead_drafts,
    move_file,
    name_set_aside,
    outwait_leases,
    sync_to_disk,
    write_whole_file,
)

# The `size` and `hash` that a file must have when it is read back.
Stamp = Mapping[str, Any]

_READS_OF_A_CHANGING_FILE = 12


class Damaged(UplError):
    """A file is missing, or is not the one that its manifest describes."""


def compute_digest(value: Any) -> str:
    """A short fingerprint of anything that JSON can hold."""
    return xxhash.xxh3_64_hexdigest(json.dumps(value, sort_keys=True).encode())


def encode_json(value: Mapping[str, Any]) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode() + b"\n"


def merge_stamps(parts: Iterable[Mapping[str, Stamp]]) -> dict[str, Stamp]:
    """The files that several writers report."""
    return {name: stamp for part in parts for name, stamp in part.items()}


class Stamping:
    """Passes bytes on to a stream, and keeps their size and hash."""

    closed = False

    def __init__(self, stream: pa.NativeFile) -> None:
        self._stream, self._size, self._hasher = stream, 0, xxhash.xxh3_64()

    def write(self, data: Any) -> None:
        self._stream.write(data)
        self._hasher.update(data)
        self._size += len(data)

    def flush(self) -> None:
        self._stream.flush()

    def close(self) -> None:
        """Whoever opened the stream closes it."""

    @property
    def stamp(self) -> Stamp:
        return {"size": self._size, "hash": self._hasher.hexdigest()}


@dataclass(frozen=True)
class Folder:
    """A folder, addressed by relative names. It holds only its URI, so tasks can carry it."""

    uri: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Folder":
        return cls(make_absolute(location))

    @classmethod
    def around(cls, file: str | os.PathLike[str]) -> tuple["Folder", str]:
        """The folder of a file, and its name there. A link stands for what it leads to."""
        path, query = split_query(make_absolute(file))
        parent, _, name = (os.path.realpath(path) if path[0] == "/" else path).rpartition("/")
        return cls((parent or "/") + query), name

    def __str__(self) -> str:
        return split_query(format_location(self.uri))[0]

    @property
    def is_local(self) -> bool:
        return self.uri.startswith("/")

    def child(self, name: str) -> str:
        """The location of something in this folder."""
        path, query = split_query(self.uri)
        return f"{path.rstrip('/')}/{name}{query}"

    def resolve(self, name: str = "") -> tuple[fs.FileSystem, str]:
        note_progress()  # Every use of a file begins here.
        filesystem, root = locate(self.uri)
        return filesystem, f"{root}/{name}" if name else root

    def _list_places(self, name: str) -> tuple[fs.FileSystem, list[str]]:
        """Where to look for a file, in turn. On HDFS it may be set aside, or have just come."""
        filesystem, path = self.resolve(name)
        is_replaced_in_steps = name and filesystem.type_name == "hdfs"
        return filesystem, [path, name_set_aside(path), path] if is_replaced_in_steps else [path]

    def kind(self, name: str = "") -> fs.FileType:
        filesystem, places = self._list_places(name)
        kinds = (get_info(filesystem, path).type for path in places)
        return next((kind for kind in kinds if kind != fs.FileType.NotFound), fs.FileType.NotFound)

    def exists(self, name: str = "") -> bool:
        return bool(self.kind(name) != fs.FileType.NotFound)

    def listing(self, name: str = "") -> dict[str, int]:
        """The size of each entry directly in a sub-folder, leaving out hidden ones."""
        found = list_entries(*self.resolve(name))
        return {e.base_name: e.size or 0 for e in found if not e.base_name.startswith(".")}

    def walk(self, name: str = "") -> Iterator[str]:
        """Every file in or below a sub-folder, hidden ones too. A link counts as a file."""
        for entry in list_entries(*self.resolve(name)):
            below = f"{name}/{entry.base_name}".lstrip("/")
            is_folder = entry.type == fs.FileType.Directory and not self.is_link(below)
            yield from self.walk(below) if is_folder else [below]

    def is_link(self, name: str) -> bool:
        return self.is_local and os.path.islink(self.child(name))

    def opened(self, name: str, mapped: bool = False) -> pa.NativeFile:
        """`mapped` memory-maps a local file."""
        filesystem, places = self._list_places(name)
        open_file = pa.memory_map if mapped and self.is_local else filesystem.open_input_file
        for path in places:
            with contextlib.suppress(FileNotFoundError):
                return open_file(path)
        raise self.explain_missing(name)

    def explain_missing(self, name: str) -> UplError:
        return Damaged(f"{self}/{name} is missing.")

    def read(self, name: str, stamp: Stamp | None = None, mapped: bool = False) -> pa.Buffer:
        """A file's bytes, checked against `stamp`."""
        with self.opened(name, mapped) as file:
            data = file.read_buffer()
        if stamp:
            self.check(name, stamp, data.size, xxhash.xxh3_64_hexdigest(data))
        return data

    def check(self, name: str, stamp: Stamp, size: int, hashed: str) -> None:
        if size != stamp["size"]:
            raise Damaged(f"{self}/{name} has {size:,} bytes instead of {stamp['size']:,}.")
        if hashed != stamp["hash"]:
            raise Damaged(f"{self}/{name} is corrupted or comes from another run.")

    def writing(
        self, name: str, durable: bool = True
    ) -> contextlib.AbstractContextManager[pa.NativeFile]:
        """A stream whose file appears whole or not at all."""
        return write_whole_file(*self.resolve(name), sync=durable and self.is_local)

    def write(self, name: str, data: bytes | pa.Buffer, durable: bool = True) -> Stamp:
        with self.writing(name, durable) as stream:
            stream.write(data)
        return {"size": len(data), "hash": xxhash.xxh3_64_hexdigest(data)}

    def make_durable(self, names: Iterable[str]) -> None:
        """Wait for the disk to have files that were written without that."""
        for name in names if self.is_local else ():
            sync_to_disk(self.resolve(name)[1])

    def read_json(self, name: str) -> Any:
        # Arrow asks a store for the size and then for the bytes, and they may be of two versions.
        for _ in range(1 if self.is_local else _READS_OF_A_CHANGING_FILE):
            with contextlib.suppress(ValueError):
                return json.loads(self.read(name).to_pybytes())
        raise Damaged(f"{self}/{name} is not valid JSON.")

    def write_json(self, name: str, value: Mapping[str, Any]) -> Stamp:
        return self.write(name, encode_json(value))

    def clear_dead_drafts(self, names: str = ".+") -> None:
        """What killed jobs had begun to write here, of the files whose names match a pattern."""
        clear_dead_drafts(*self.resolve(), names)

    def move(self, name: str, target: str) -> None:
        """A file, in place of any other."""
        filesystem, path = self.resolve(target)
        if filesystem.type_name in ("local", "hdfs"):
            filesystem.create_dir(path.rpartition("/")[0])
        move_file(filesystem, self.resolve(name)[1], path)

    def remove(self, name: str) -> None:
        """Delete a file or a sub-folder, if it is there."""
        filesystem, path = self.resolve(name)
        kind = self.kind(name)
        if kind == fs.FileType.Directory and filesystem.type_name == "gcs":
            # Deleting the folder itself fails unless an empty object marks it.
            filesystem.delete_dir_contents(path, missing_dir_ok=True)
            if self.exists(name):
                filesystem.delete_dir(path)
        elif kind == fs.FileType.Directory:
            outwait_leases(filesystem.delete_dir, path)
        elif kind == fs.FileType.File:
            for place in self._list_places(name)[1][-2:]:
                with contextlib.suppress(FileNotFoundError):
                    outwait_leases(filesystem.delete_file, place)

    def remove_ours(self, name: str, is_ours: Callable[[str], object]) -> list[str]:
        """Delete a file or a sub-folder, but for the links and others' files, which it returns."""
        if self.is_link(name) or self.kind(name) == fs.FileType.File:
            files = [name]
        else:
            files = list(self.walk(name))
        others = [file for file in files if self.is_link(file) or not is_ours(file)]
        if not others:
            self.remove(name)
        elif files != [name]:
            for entry in list_entries(*self.resolve(name)):
                self.remove_ours(f"{name}/{entry.base_name}".lstrip("/"), is_ours)
        return others
