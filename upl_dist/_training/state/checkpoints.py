"""Numbered checkpoints, with a pointer to the last whole ones."""

import json
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from pydantic import Field

from upl_dist._store.checkpoints import POINTER, name_checkpoint_folder
from upl_dist._store.folder import Damaged, Stamp, merge_stamps
from upl_dist._store.manifest import FORMAT
from upl_dist._store.summaries import Epoch
from upl_dist._store.upgrade import upgrade_checkpoint, upgrade_progress
from upl_dist._training.feed.epoch import Position
from upl_dist._training.loop.job import Job
from upl_dist._training.state.table_files import read_tables, write_tables
from upl_dist._training.state.tables import Tables

log = logging.getLogger(__name__)


class State(Position):
    """Where training stands. Every worker holds the same."""

    history: list[Epoch] = Field(default_factory=list)
    """One record for each finished epoch."""
    best_epoch: int = 0
    best_checkpoint: int = 0
    incomparable: int = 0
    """As in the schedule."""
    sums: dict[str, float] = Field(default_factory=dict)
    """Of the epoch under way."""


class Checkpoints:
    def __init__(self, job: Job, subfolder: str, tables: Tables) -> None:
        self._run, self._plan, self._group, self._tables = job.run, job.plan, job.group, tables
        self._folder = f"{name_checkpoint_folder(job.plan.stage)}/{subfolder}".rstrip("/")
        self._pointer = f"{self._folder}/{POINTER}"
        self._complete: list[int] = []
        """The checkpoints to resume from, newest first."""
        self._best_of: dict[int, int] = {}
        self._stamps: dict[int, Stamp] = {}
        self._flusher = ThreadPoolExecutor(1)
        self._flushed: Future[None] | None = None
        self.next_number = 1

    def resume(self) -> State | None:
        """Load the newest checkpoint that is whole, together with its best epoch's."""
        self._read_pointer()
        while self._complete:
            number = self._complete[0]
            try:
                best = self._best_of[number]
                if best not in (0, number):
                    self.load(best)
                return self.load(number)
            except Damaged as error:
                self._complete.pop(0)
                then = "Using the checkpoint before" if self._complete else "Starting afresh"
                log.warning("A checkpoint is damaged: %s %s.", error, then)
        return None

    def load(self, number: int) -> State:
        name = f"{self._folder}/{number:06}/state.json"
        record: dict[str, Any] = {}

        def find_damage() -> str | None:
            try:
                record.update(json.loads(self._run.read(name, self._stamps[number]).to_pybytes()))
                read_tables(
                    self._run,
                    f"{self._folder}/{number:06}",
                    self._tables,
                    record["files"],
                    record.get("holdings"),
                )
            except Damaged as error:
                return str(error)
            return None

        if found := next(filter(None, self._group.each(find_damage)), None):
            raise Damaged(found)
        return State.model_validate(upgrade_checkpoint(self._plan.stage, record)["state"])

    def save(self, state: State) -> None:
        number = self.next_number
        self.next_number += 1
        written = self._group.each(lambda: self._write(f"{self._folder}/{number:06}"))
        record = {"format": FORMAT, "state": state.model_dump(), "files": merge_stamps(written)}
        record["holdings"] = self._tables.layout.holdings()
        self._complete = [number, *self._complete[:1]]
        self._best_of[number] = state.best_checkpoint

        def complete() -> Stamp:
            name = f"{self._folder}/{number:06}/state.json"
            self._stamps[number] = self._run.write_json(name, record)
            self._point_and_prune()
            return self._stamps[number]

        self._stamps[number] = self._group.leader(complete)

    def wait_for_disk(self) -> None:
        """Until this worker's part of the last checkpoint would outlast a crash of its machine."""
        if self._flushed:
            self._flushed.result()

    def _write(self, folder: str) -> dict[str, Stamp]:
        """The disk takes the files while training goes on. Until then the one before is kept."""
        self.wait_for_disk()
        files = write_tables(self._run, folder, self._tables, self._plan.stage, self._group.leads)
        self._flushed = self._flusher.submit(self._run.make_durable, files)
        return files

    def _point_and_prune(self) -> None:
        kept = {*self._complete, *(self._best_of[number] for number in self._complete)} - {0}
        pointer = {
            **self._plan.mark,
            "complete": [{"number": n, "best": self._best_of[n]} for n in self._complete],
            "stamps": {number: self._stamps[number] for number in kept},
        }
        self._run.write_json(self._pointer, pointer)
        for name in self._run.listing(self._folder):
            if name.isdigit() and int(name) not in kept:
                self._run.discard(f"{self._folder}/{name}")

    def _load_pointer(self) -> Any:
        try:
            return self._run.read_json(self._pointer) if self._run.exists(self._pointer) else {}
        except Damaged as error:
            log.warning("A checkpoint is damaged: %s Starting afresh.", error)
            return {}

    def _read_pointer(self) -> None:
        pointer = upgrade_progress(self._group.leader(self._load_pointer))
        self._stamps = {int(number): stamp for number, stamp in pointer.get("stamps", {}).items()}
        self.next_number = max(self._stamps, default=0) + 1
        if self._plan.made(pointer):
            self._best_of = {entry["number"]: entry["best"] for entry in pointer["complete"]}
            self._complete = list(self._best_of)
