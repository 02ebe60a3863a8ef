"""A pointer: a folder with one file, which names the runs that were promoted, the current last.

It also lists the runs that were rolled back, and the outputs that were written from it. Each
promoted run names its pointers in turn, so that it is known to be in use. Where they share a
store, each names the other by a relative path, and so they can be moved together.
"""

import contextlib
import datetime
import os
import posixpath
from collections.abc import Callable
from typing import Any

from pyarrow import fs
from pydantic import BaseModel, ValidationError

from upl_dist._base.errors import RunLocked, UplError
from upl_dist._base.locations import (
    format_location,
    identify_location,
    make_absolute,
    read_options,
    split_query,
    split_store,
)
from upl_dist._store.conditional import SharedFile
from upl_dist._store.folder import Damaged, Folder
from upl_dist._store.lock import hold_lock
from upl_dist._store.run import POINTER_FILE, Run

_FORMAT = 1
"""Of a pointer's own file, whatever that of its runs."""
_POINTERS_FILE = "pointers.json"
_PROMOTIONS_KEPT = 100
_TRIES = 20


class Night(BaseModel):
    """What later promotions are compared with, after the run itself may have been removed."""

    clicks: int
    last_hour: int | None
    """Of its log, counted from 1970."""
    items_listed: int
    recall: float | None
    baseline_recall: float | None
    """Of the best baseline, on the same held-out clicks."""


class Promotion(BaseModel):
    run: str
    at: str
    forced: bool
    night: Night | None = None


class Output(BaseModel):
    """Lists or an export that a run gave while it was current."""

    location: str
    run: str
    stamp: dict[str, Any]
    request: dict[str, Any]
    """What it takes to write the same from another run."""


class _Record(BaseModel):
    format: int = _FORMAT
    promotions: list[Promotion]
    rolled_back: list[Promotion] = []
    outputs: list[Output] = []
    is_rolling_back: bool = False
    """Whether the last move was back, and some outputs may be yet to follow."""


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
            self._change(lambda record: None)

    def list_runs(self) -> list[Run]:
        """In the order of their promotion. The earlier ones may have been removed."""
        return self._open_runs(self._read().promotions)

    def list_nights(self) -> list[Night]:
        """The latest last. A promotion by force sets a new standard, so none before it counts."""
        promotions = self._read().promotions
        start = max((place for place, one in enumerate(promotions) if one.forced), default=0)
        return [one.night for one in promotions[start:] if one.night]

    def list_rolled_back(self) -> list[Run]:
        """The latest last."""
        return self._open_runs(self._read().rolled_back)

    def get_current(self) -> Run | None:
        return next(reversed(self.list_runs()), None)

    def find_predecessor(self, location: str | os.PathLike[str]) -> Run | None:
        """The current run, or if the one at `location` was promoted, the one before that."""
        runs, run = self.list_runs(), Run.at(location)
        places = [place for place, named in enumerate(runs) if is_same_folder(run, named)]
        earlier = runs[: places[-1]] if places else runs
        return earlier[-1] if earlier else None

    def names(self, run: Folder) -> bool:
        """Whether it is the current run."""
        return any(is_same_folder(run, named) for named in self.list_runs()[-1:])

    def has_rolled_back(self, run: Folder) -> bool:
        return any(is_same_folder(run, named) for named in self.list_rolled_back())

    def advance(
        self, run: Run, expected: list[Run], forced: bool, night: Night | None = None
    ) -> None:
        """Under the run's lock. `expected` is what `list_runs` gave before the checks."""
        run = Run(_resolve_links(run.uri))
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        promotion = Promotion(run=_link_folders(self, run), at=now, forced=forced, night=night)
        links = {*_read_pointer_links(run), _link_folders(run, self)}
        run.write_json(_POINTERS_FILE, {"pointers": sorted(links)})

        def add(record: _Record) -> None:
            self._require_unmoved(record, expected)
            record.promotions = [*record.promotions, promotion][-_PROMOTIONS_KEPT:]
            record.rolled_back = [
                one for one in record.rolled_back if not self._leads(one.run, run)
            ]
            record.is_rolling_back = False
            named = {one.run for one in (*record.promotions, *record.rolled_back)}
            record.outputs = [output for output in record.outputs if output.run in named]

        self._change(add)

    def roll_back(self) -> None:
        runs = self.list_runs()
        if len(runs) < 2:
            raise UplError(f"{self} has no earlier run to go back to.")
        try:
            earlier = Run.open(runs[-2].uri)
            earlier.check_files(earlier.completed("train"))
        except UplError as error:
            raise UplError(f"Cannot go back from {runs[-1]}: {error}") from None

        def step_back(record: _Record) -> None:
            self._require_unmoved(record, runs)
            record.rolled_back = [*record.rolled_back, record.promotions.pop()][-_PROMOTIONS_KEPT:]
            record.is_rolling_back = True

        self._change(step_back)

    def is_rolling_back(self) -> bool:
        return self._read().is_rolling_back

    def note_rollback(self, is_finished: bool) -> None:
        def note(record: _Record) -> None:
            record.is_rolling_back = not is_finished

        self._change(note)

    def list_outputs(self) -> list[Output]:
        return self._read().outputs

    def add_output(self, output: Output) -> None:
        """Before it replaces an earlier one, which stays on the list in case that fails."""
        self._change(lambda record: record.outputs.append(output))

    def drop_replaced_outputs(self, output: Output) -> None:
        def drop(record: _Record) -> None:
            others = [one for one in record.outputs if one.location != output.location]
            record.outputs = [*others, output]

        self._change(drop)

    def _open_runs(self, promotions: list[Promotion]) -> list[Run]:
        return [Run(_resolve_links(follow_link(self, one.run))) for one in promotions]

    def _leads(self, link: str, run: Run) -> bool:
        return is_same_folder(Folder(follow_link(self, link)), run)

    def _require_unmoved(self, record: _Record, expected: list[Run]) -> None:
        if self._open_runs(record.promotions) != expected:
            raise RunLocked(f"Another job has moved {self} meanwhile. Run the command again.")

    def _read(self) -> _Record:
        return self._parse(self.read_json(POINTER_FILE) if self.exists(POINTER_FILE) else None)

    def _parse(self, stored: Any) -> _Record:
        if stored is None:
            return _Record(promotions=[])
        with contextlib.suppress(ValidationError):
            if (record := _Record.model_validate(stored)).format == _FORMAT:
                return record
        raise UplError(f"{self}/{POINTER_FILE} is not a pointer that this release can read.")

    def _change(self, change: Callable[[_Record], None]) -> None:
        """No other job's change comes between reading the file and replacing it."""
        file = SharedFile(self, POINTER_FILE)
        if self.is_local:
            os.makedirs(self.uri, exist_ok=True)
        with contextlib.nullcontext() if file.is_conditional else hold_lock(self):
            for _ in range(_TRIES):
                record = self._parse(file.read())
                change(record)
                if file.replace(record.model_dump()):
                    return
        raise RunLocked(f"Other jobs keep changing {self}. Run the command again.")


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


def list_recorded_pointers(run: Run) -> list[Pointer]:
    """Those to which it was ever promoted. They may be gone, or out of reach."""
    run = Run(_resolve_links(run.uri))
    return [Pointer(_resolve_links(follow_link(run, link))) for link in _read_pointer_links(run)]


def is_same_folder(one: Folder, other: Folder) -> bool:
    return identify_location(one.uri) == identify_location(other.uri)


def make_link(source: Folder, location: str) -> str:
    """The way from a folder to a location, without any secret."""
    target = make_absolute(location)
    if not _share_store(source.uri, target):
        return format_location(target)
    return posixpath.relpath(split_store(target)[1], split_store(source.uri)[1])


def follow_link(source: Folder, link: str) -> str:
    if link.startswith("/") or "://" in link:
        return link
    store, here, query = split_store(source.uri)
    return store + posixpath.normpath(posixpath.join(here, link)) + query


def _share_store(one: str, other: str) -> bool:
    is_same_host = split_store(one)[0] == split_store(other)[0]
    return is_same_host and read_options(one) == read_options(other)


def _link_folders(source: Folder, target: Folder) -> str:
    if not _share_store(source.uri, target.uri) and format_location(target.uri) != target.uri:
        raise UplError(
            f"{target} is on another store than {source}, and its URI holds a secret that would "
            "have to be stored. Give the credentials in the environment."
        )
    return make_link(source, target.uri)


def _read_pointer_links(run: Run) -> list[str]:
    if not run.exists(_POINTERS_FILE):
        return []
    match run.read_json(_POINTERS_FILE):
        case {"pointers": [*links]}:
            return links
    raise Damaged(f"{run}/{_POINTERS_FILE} is not a list of pointers.")


def _resolve_links(location: str | os.PathLike[str]) -> str:
    path, query = split_query(make_absolute(location))
    return os.path.realpath(path) if path.startswith("/") else path.rstrip("/") + query
