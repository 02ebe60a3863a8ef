"""Search indexes, which lie in their model's folder and go with it. Any can be built again.

A file's name holds its hash and what it was built from. So it needs no manifest and no lock.
"""

from collections.abc import Callable
from typing import NamedTuple

import xxhash

from upl_dist._store.folder import Folder, Stamp, compute_digest
from upl_dist._store.model import StoredModel
from upl_dist._store.run import INDEXES

Writer = Callable[[Callable[[bytes], object]], None]
"""Passes the bytes of a file, in parts, to the function that it is given."""


class IndexFile(NamedTuple):
    folder: Folder
    name: str
    stamp: Stamp


class Indexes:
    def __init__(self, model: StoredModel, purpose: str, folder: Folder | None = None) -> None:
        """Those of one purpose, in the run unless another `folder` is given."""
        self._folder = folder or Folder(model.run.child(f"{model.summary.folder}/{INDEXES}"))
        self._purpose, self._source = purpose, compute_digest(model.digest)

    def find(self) -> IndexFile | None:
        """The newest that fits the model with its calibration and added items."""
        for name, size in reversed(self._list().items()):
            *_, source, hashed = name.removesuffix(".faiss").split("-")
            if source == self._source:
                return IndexFile(self._folder, name, {"size": size, "hash": hashed})
        return None

    def add(self, write: Writer) -> IndexFile:
        """The index before it stays, since a job may still be searching that one."""
        earlier, hasher = list(self._list()), xxhash.xxh3_64()
        write(hasher.update)
        number = int(earlier[-1].split("-")[1]) + 1 if earlier else 1
        name = f"{self._purpose}-{number:06}-{self._source}-{hasher.hexdigest()}.faiss"
        self._folder.clear_dead_drafts()
        with self._folder.writing(name) as stream:
            write(stream.write)
            size = stream.tell()
        for outdated in earlier[:-1]:
            self._folder.remove(outdated)
        return IndexFile(self._folder, name, {"size": size, "hash": hasher.hexdigest()})

    def _list(self) -> dict[str, int]:
        """The size of each file, from the oldest."""
        files = sorted(self._folder.listing().items())
        return {name: size for name, size in files if name.startswith(f"{self._purpose}-")}
