"""A pointer: a folder with one file, which names the runs that were promoted, the current last.

Each promoted run names its pointers in turn, so that it is known to be in use. Where they share a
store, each names the other by a relative path, and so they can be moved together.
"""

import datetime
import os
import posixpath
from typing import Any

from pyarrow import fs

from upl_dist._errors import RunLocked, UplError
from upl_dist._locations import format_location, make_absolute, split_query
from upl_dist._store.folder import Folder
from upl_dist._store.lock import hold_lock
from upl_dist._store.manifest import FORMAT
from upl_dist._store.run import POINTER_FILE, Run

_POINTERS_FILE = "pointers.json"
_PROMOTIONS_KEPT = 100


class Pointer(Folder):
    @classmethod
    def find(cls, location: str | os.PathLike[str]) -> "Pointer | None":
        pointer = cls(_resolve_links(location))
        return pointer if pointer.exists(POINTER_FILE) else None

    @classmethod
    def find_or_plan(cls, location: str | os.PathLike[str]) -> "Pointer":
        """One that is there, or could be made there."""
        pointer = cls(_resolve_links(location))
        is_taken = pointer.kind() == fs.FileType.File or pointer.listing()
        if is_taken and not pointer.exists(POINTER_FILE):
            raise UplError(f"{pointer} exists and is not a pointer. Choose another place for one.")
        return pointer

    def create(self) -> None:
        """Without a run as yet."""
        if not self.exists(POINTER_FILE):
            self._replace([], [])

    def list_runs(self) -> list[Run]:
        """In the order of their promotion. The earlier ones may have been removed."""
        return [Run(_from_link(self, entry["run"])) for entry in self._read()]

    def get_current(self) -> Run | None:
        return next(reversed(self.list_runs()), None)

    def find_predecessor(self, location: str | os.PathLike[str]) -> Run | None:
        """The current run, or if the one at `location` was promoted, the one before that."""
        runs, run = self.list_runs(), Run(_resolve_links(location))
        earlier = runs[: len(runs) - 1 - runs[::-1].index(run)] if run in runs else runs
        return earlier[-1] if earlier else None

    def names(self, run: Run, latest: int = 1) -> bool:
        """Whether the run is among so many of the last that were promoted."""
        return any(is_same_folder(run, named) for named in self.list_runs()[-latest:])

    def advance(self, run: Run, expected: list[Run], forced: bool) -> None:
        """`expected` is what `list_runs` gave before the checks."""
        run = Run(_resolve_links(run.uri))
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        entry = {"run": _to_link(self, run), "at": now, "forced": forced}
        links = {*_read_pointer_links(run), _to_link(run, self)}
        run.write_json(_POINTERS_FILE, {"pointers": sorted(links)})
        self._replace(expected, [*self._read(), entry][-_PROMOTIONS_KEPT:])

    def roll_back(self) -> Run:
        runs = self.list_runs()
        if len(runs) < 2:
            raise UplError(f"{self} has no earlier run to go back to.")
        try:
            earlier = Run.open(runs[-2].uri)
            earlier.check_files(earlier.completed("train"))
        except UplError as error:
            raise UplError(f"Cannot go back from {runs[-1]}: {error}") from None
        self._replace(runs, self._read()[:-1])
        return earlier

    def _read(self) -> list[dict[str, Any]]:
        if not self.exists(POINTER_FILE):
            return []
        record = self.read_json(POINTER_FILE)
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise UplError(f"{self}/{POINTER_FILE} is not a pointer that this release can read.")
        return list(record["promotions"])

    def _replace(self, expected: list[Run], promotions: list[dict[str, Any]]) -> None:
        if self.is_local:
            os.makedirs(self.uri, exist_ok=True)
        with hold_lock(self):
            if self.list_runs() != expected:
                raise RunLocked(f"Another job has moved {self} meanwhile. Run the command again.")
            self.write_json(POINTER_FILE, {"format": FORMAT, "promotions": promotions})


def open_run_to_read(location: str | os.PathLike[str]) -> Run:
    """The run at a location, or the current one of a pointer there."""
    if not (pointer := Pointer.find(location)):
        return Run.open(location)
    if not (current := pointer.get_current()):
        raise UplError(f"No run has been promoted to {pointer} yet.")
    if not current.is_run():
        raise UplError(f"{pointer} names {current}, which is gone. Promote another run.")
    return current


def find_run(location: str) -> Run | None:
    """None if the location is neither a run nor a pointer."""
    run = Run(make_absolute(location))
    is_folder = run.kind() == fs.FileType.Directory
    has_run = is_folder and (Pointer.find(location) or run.is_run())
    return open_run_to_read(location) if has_run else None


def find_pointers(run: Run) -> list[Pointer]:
    """Those to which it was ever promoted, and that are still there."""
    run = Run(_resolve_links(run.uri))
    found = (Pointer.find(_from_link(run, link)) for link in _read_pointer_links(run))
    return list(filter(None, found))


def is_same_folder(one: Folder, other: Folder) -> bool:
    return _resolve_links(one.uri) == _resolve_links(other.uri)


def _read_pointer_links(run: Run) -> list[str]:
    return list(run.read_json(_POINTERS_FILE)["pointers"]) if run.exists(_POINTERS_FILE) else []


def _resolve_links(location: str | os.PathLike[str]) -> str:
    path, query = split_query(make_absolute(location))
    return os.path.realpath(path) if path.startswith("/") else path.rstrip("/") + query


def _split_store(folder: Folder) -> tuple[str, str, str]:
    """The scheme with the host or bucket, the path within that, and the query."""
    path, query = split_query(folder.uri)
    store = "" if folder.is_local else "/".join(path.split("/")[:3])
    return store, path.removeprefix(store) or "/", query


def _to_link(source: Folder, target: Folder) -> str:
    (store, here, query), (target_store, there, target_query) = map(_split_store, (source, target))
    if (store, query) == (target_store, target_query):
        return posixpath.relpath(there, here)
    if format_location(target.uri) != target.uri:
        raise UplError(
            f"{target} is on another store than {source}, and its URI holds a secret that would "
            "have to be stored. Give the credentials in the environment."
        )
    return target.uri


def _from_link(source: Folder, link: str) -> str:
    if link.startswith("/") or "://" in link:
        return link
    store, here, query = _split_store(source)
    return _resolve_links(store + posixpath.normpath(posixpath.join(here, link)) + query)
