"""Whole-file reads and atomic writes on any file system that PyArrow can reach."""

import contextlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import xxhash
from pyarrow import fs

from upl_dist._errors import UplError
from upl_dist._locations import (
    format_location,
    get_info,
    list_entries,
    locate,
    make_absolute,
    split_query,
)
from upl_dist._store.streams import outwait_leases, sync_to_disk, write_whole_file
from upl_dist._watchdog import note_progress

# The `size` and `hash` that a file must have when it is read back.
Stamp = Mapping[str, Any]


class Damaged(UplError):
    """A file is missing, or is not the one that its manifest describes."""


def compute_digest(value: Any) -> str:
    """A short fingerprint of anything that JSON can hold."""
    return xxhash.xxh3_64_hexdigest(json.dumps(value, sort_keys=True).encode())


def merge_stamps(parts: Iterable[Mapping[str, Stamp]]) -> dict[str, Stamp]:
    """The files that several writers report."""
    return {name: stamp for part in parts for name, stamp in part.items()}


@dataclass(frozen=True)
class Folder:
    """A folder, addressed by relative names. It holds only its URI, so tasks can carry it."""

    uri: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Folder":
        return cls(make_absolute(location))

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

    def kind(self, name: str = "") -> fs.FileType:
        return get_info(*self.resolve(name)).type

    def exists(self, name: str = "") -> bool:
        return bool(self.kind(name) != fs.FileType.NotFound)

    def listing(self, name: str = "") -> dict[str, int]:
        """The size of each entry directly in a sub-folder, leaving out hidden ones."""
        found = list_entries(*self.resolve(name))
        return {e.base_name: e.size or 0 for e in found if not e.base_name.startswith(".")}

    def opened(self, name: str, mapped: bool = False) -> pa.NativeFile:
        """`mapped` memory-maps a local file."""
        filesystem, path = self.resolve(name)
        try:
            return (pa.memory_map if mapped and self.is_local else filesystem.open_input_file)(path)
        except FileNotFoundError:
            raise Damaged(f"{self}/{name} is missing.") from None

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
        try:
            return json.loads(self.read(name).to_pybytes())
        except ValueError:
            raise Damaged(f"{self}/{name} is not valid JSON.") from None

    def write_json(self, name: str, value: Mapping[str, Any]) -> Stamp:
        return self.write(name, json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")

    def move(self, name: str, target: str) -> None:
        """A file, in place of any other. An object store copies it, and may keep the source."""
        filesystem, path = self.resolve(name)
        # Without a hierarchical namespace, Azure has no move.
        change = filesystem.copy_file if filesystem.type_name == "abfs" else filesystem.move
        outwait_leases(change, path, self.resolve(target)[1])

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
            outwait_leases(filesystem.delete_file, path)
