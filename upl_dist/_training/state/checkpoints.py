"""Numbered checkpoints by user bucket and item owner, with a pointer to the last whole ones."""

import json
import logging
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from upl_dist._errors import Diverged
from upl_dist._method import Array
from upl_dist._store.arrays import arrow_bytes, arrow_table, to_numpy
from upl_dist._store.folder import Damaged, Stamp, merged
from upl_dist._store.large import Matrix, table_blocks, write_arrow
from upl_dist._store.manifest import Plan
from upl_dist._store.model import ITEMS, LAYERS, users_file
from upl_dist._store.run import Run
from upl_dist._store.summaries import Epoch
from upl_dist._training.cluster.team import Team
from upl_dist._training.state.embeddings import Table
from upl_dist._training.state.tables import Tables

log = logging.getLogger(__name__)

# Adagrad's steps are bounded, so a wild learning rate gives huge numbers long before NaN.
_LARGEST_SANE = 1e4
_ITEMS_FILE = re.compile(r"/items(?:-(\d+)-of-(\d+))?\.arrow$")


class State(BaseModel):
    """Where training stands. Every worker holds the same."""

    history: list[Epoch] = []
    """One record for each finished epoch."""
    best_epoch: int = 0
    best_checkpoint: int = 0
    rounds_left: int = 0
    """Of the epoch under way, as are the next two. 0 between epochs."""
    done: list[int] = []
    sums: dict[str, float] = {}
    item_owners: int = 0
    """How many workers divided the items when the rounds were counted. 0 for replicas."""


def diverged(stage: str) -> Diverged:
    section = "relevance" if stage == "relevance" else "train"
    return Diverged(f"Training diverged, and no model was saved. Lower {section}.learning_rate.")


def checkpoint_folder(stage: str) -> str:
    return f"checkpoints/{stage}"


def _columns(stored: pa.Table) -> dict[str, Array]:
    return {name: to_numpy(stored[name]) for name in stored.column_names}


class Checkpoints:
    def __init__(self, run: Run, plan: Plan, team: Team, tables: Tables) -> None:
        self._run, self._plan, self._team, self._tables = run, plan, team, tables
        self._folder = checkpoint_folder(plan.stage)
        self._pointer = f"{self._folder}/latest.json"
        self._complete: list[int] = []
        """The checkpoints to resume from, newest first."""
        self._best_of: dict[int, int] = {}
        self._stamps: dict[int, Stamp] = {}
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

        def damage() -> str | None:
            try:
                record.update(json.loads(self._run.read(name, self._stamps[number]).to_pybytes()))
                self._read_tables(number, record["files"])
            except Damaged as error:
                return str(error)
            return None

        if found := next(filter(None, self._team.each(damage)), None):
            raise Damaged(found)
        return State.model_validate(record["state"])

    def save(self, state: State) -> None:
        number = self.next_number
        self.next_number += 1
        written = self._team.each(lambda: self._write_tables(number))
        record = {"state": state.model_dump(), "files": merged(written)}
        self._complete = [number, *self._complete[:1]]
        self._best_of[number] = state.best_checkpoint

        def complete() -> Stamp:
            name = f"{self._folder}/{number:06}/state.json"
            self._stamps[number] = self._run.write_json(name, record)
            self._point_and_prune()
            return self._stamps[number]

        self._stamps[number] = self._team.leader(complete)

    def _read_tables(self, number: int, files: dict[str, Stamp]) -> None:
        for name, table, rows in self._parts(number, layers=True):
            table.write(rows, _columns(arrow_table(self._run.read(name, files[name]))))
        self._load_items(files)

    def _write_tables(self, number: int) -> dict[str, Stamp]:
        files = {}
        for name, table, rows in self._parts(number, layers=self._team.leads):
            columns = table.read(rows)
            self._sane(columns["vector"])
            files[name] = self._run.write(name, arrow_bytes(columns))
        if self._tables.layout.writes_checkpoints:
            files |= self._save_items(number)
        return files

    def _parts(self, number: int, layers: bool) -> Iterator[tuple[str, Table, range]]:
        folder = f"{self._folder}/{number:06}"
        for bucket, rows in self._tables.spans.items():
            yield f"{folder}/{users_file(bucket)}", self._tables.users, rows
        if layers and (table := self._tables.layers):
            yield f"{folder}/{LAYERS}", table, range(table.rows)

    def _sane(self, vectors: Array) -> Array:
        if not np.abs([vectors.min(initial=0), vectors.max(initial=0)]).max() < _LARGEST_SANE:
            raise diverged(self._plan.stage)
        return vectors

    def _save_items(self, number: int) -> dict[str, Stamp]:
        table, held = self._tables.layout.held, self._tables.layout.items
        file = ITEMS if held.step == 1 else f"items-{held.start:05}-of-{held.step:05}.arrow"
        columns = {key: Matrix(v.shape[1], table.blocks(key)) for key, v in table.named.items()}
        columns["vector"] = Matrix(table.width, map(self._sane, table.blocks("vector")))
        name = f"{self._folder}/{number:06}/{file}"
        return {name: write_arrow(self._run, name, table.rows, columns)}

    def _load_items(self, files: dict[str, Stamp]) -> None:
        """Take this worker's rows from whichever files hold any."""
        held = self._tables.layout.items
        for name, stamp in files.items():
            if found := _ITEMS_FILE.search(name):
                first, step = int(found[1] or 0), int(found[2] or 1)
                if (first - held.start) % math.gcd(step, held.step) == 0:
                    for span, block in table_blocks(self._run, name, stamp):
                        items = first + step * np.arange(span.start, span.stop)
                        self._tables.layout.write(items, _columns(block))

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
                self._run.remove(f"{self._folder}/{name}")

    def _stored_pointer(self) -> Any:
        try:
            return self._run.read_json(self._pointer) if self._run.exists(self._pointer) else {}
        except Damaged as error:
            log.warning("A checkpoint is damaged: %s Starting afresh.", error)
            return {}

    def _read_pointer(self) -> None:
        pointer = self._team.leader(self._stored_pointer)
        self._stamps = {int(number): stamp for number, stamp in pointer.get("stamps", {}).items()}
        self.next_number = max(self._stamps, default=0) + 1
        if self._plan.made(pointer):
            self._best_of = {entry["number"]: entry["best"] for entry in pointer["complete"]}
            self._complete = list(self._best_of)
