"""Writes the best epoch as a model. Each worker writes its own buckets; the manifest goes last."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from upl_dist._method import Array
from upl_dist._method.terms import with_coordinate
from upl_dist._store.arrays import arrow_bytes, to_numpy
from upl_dist._store.folder import Damaged, Stamp, merged
from upl_dist._store.large import Matrix, spans, write_arrow
from upl_dist._store.manifest import ModelStage, Plan
from upl_dist._store.model import FOLDERS, ITEMS, LAYERS, StoredModel, stale_calibration, users_file
from upl_dist._store.prepared import Prepared, as_lists
from upl_dist._store.run import Run
from upl_dist._store.stages import checkpoint_folder
from upl_dist._store.summaries import ModelSummary
from upl_dist._training.cluster.team import Team
from upl_dist._training.item_terms import ItemTerms
from upl_dist._training.state.embeddings import INITIAL_ACCUMULATOR, Table
from upl_dist._training.state.tables import Tables
from upl_dist._training.task import Task

log = logging.getLogger(__name__)

_KEPT = ("vector", "accumulator")


class ModelWriter:
    """Every worker must make the same calls."""

    def __init__(
        self,
        task: Task,
        prepared: Prepared,
        plan: Plan,
        team: Team,
        tables: Tables,
        folder: str,
        terms: ItemTerms,
    ) -> None:
        self._task, self._prepared, self._team, self._tables = task, prepared, team, tables
        self._plan, self._run = plan, prepared.run
        self.folder, self._terms = folder, terms
        self.mean_user = tables.mean_user(team, prepared.n_users)

    def write(self) -> dict[str, Stamp]:
        """The stamps of the files, which are complete on the leader."""
        return merged(self._team.each(self._write_users)) | self._write_items()

    def _write_users(self) -> dict[str, Stamp]:
        prepared, files = self._prepared, {}
        for bucket, rows in self._tables.spans.items():
            columns = {"id": prepared.user_ids(bucket), **_stored(self._tables.users, rows)}
            if self._task.negative_sampler:
                # One whose every click was held out would otherwise keep a random direction.
                untrained = columns["accumulator"][:, 0] == np.float32(INITIAL_ACCUMULATOR)
                unseen = prepared.clicks(bucket).per_user == 0
                columns["vector"][untrained & unseen] = self.mean_user
            if self._task.stage == "train":
                columns["clicks"] = as_lists(prepared.seen(bucket))
                columns["held_out"] = as_lists(prepared.clicks(bucket, held_out=True))
            name = f"{self.folder}/{users_file(bucket)}"
            files[name] = self._run.write(name, arrow_bytes(columns))
        return files

    def _write_items(self) -> dict[str, Stamp]:
        """Serving maps one matrix, so the rows pass through the leader, a block at a time."""
        team, layout = self._team, self._tables.layout

        def blocks(column: str, width: int) -> Iterator[Array]:
            for span in spans(self._prepared.n_items, width):
                wanted = np.arange(span.start, span.stop if team.leads else span.start)
                yield layout.fetch(wanted, column)

        widths = {k: v.shape[1] for k, v in layout.table.named.items() if k in _KEPT}
        trained = {name: Matrix(width, blocks(name, width)) for name, width in widths.items()}
        if (offsets := self._terms.offsets) is not None and (terms := self._terms.terms):
            dim, direction = widths["vector"], np.array(terms.direction)
            parts = zip(blocks("vector", dim), spans(len(offsets), dim), strict=True)
            scored = (with_coordinate(v, direction, offsets[s.start :][: len(v)]) for v, s in parts)
            trained["scored"] = Matrix(dim, scored)
        with team.together():
            try:
                files = self._write_as_leader(trained) if team.leads else {}
            finally:  # Every worker makes every fetch, even a leader that has failed to write.
                for matrix in trained.values():
                    for _ in matrix.blocks:
                        pass
        return files

    def _write_as_leader(self, trained: dict[str, Matrix]) -> dict[str, Stamp]:
        prepared, run, name = self._prepared, self._run, f"{self.folder}/{ITEMS}"
        items = {"id": prepared.item_ids(), **trained}
        if self._task.stage == "train":
            items |= {column: prepared.item_numbers(column) for column in ("count", "theta")}
            items |= {name: own.astype(np.float32) for name, own in self._terms.columns.items()}
        if "relevance" in self._plan.upstream:
            gamma = StoredModel(run, "relevance")
            blocks = (to_numpy(block["vector"]) for _, block in gamma.item_blocks())
            items["relevance"] = Matrix(gamma.config.relevance.dim, blocks)
        files = {name: write_arrow(run, name, prepared.n_items, items)}
        if layers := self._tables.layers:
            name = f"{self.folder}/{LAYERS}"
            files[name] = run.write(name, arrow_bytes(_stored(layers, range(layers.rows))))
        return files


def publish(
    run: Run, plan: Plan, files: dict[str, Stamp], summary: ModelSummary, started: float
) -> None:
    """Make the written files the stage's model, and drop what that outdates."""
    stage: ModelStage = "train" if plan.stage == "train" else "relevance"
    keep = _folders(summary)
    # A server that loaded the last model may not have opened all its files yet.
    with contextlib.suppress(Damaged):
        if previous := run.manifest(stage):
            keep |= _folders(previous.summary)
    seconds = run.publish(plan, files, summary, started).seconds
    run.remove(checkpoint_folder(stage))
    run.prune(FOLDERS[stage], keep)
    if stage == "train":
        run.forget_evaluation()
        if warning := stale_calibration(run):
            log.warning(warning)
    best, last = summary.best_epoch, len(summary.history)
    log.info("%s: kept epoch %d of %d, after %.1f s.", stage, best, last, seconds)


def _folders(summary: ModelSummary) -> set[str]:
    return {summary.folder, summary.judged.folder} if summary.judged else {summary.folder}


def _stored(table: Table, rows: range) -> dict[str, Any]:
    return {k: v for k, v in table.read(rows).items() if k in _KEPT}
