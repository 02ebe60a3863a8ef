"""Writes the best epoch as a model. Each worker writes its own buckets; the manifest goes last."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._method import Array
from upl_dist._method.ridge import Predictor
from upl_dist._method.terms import with_coordinate
from upl_dist._store.arrays import arrow_bytes, strings, to_numpy
from upl_dist._store.catalogue import ENCODER, Encoded, text_file
from upl_dist._store.folder import Damaged, Stamp, merged
from upl_dist._store.large import Matrix, Numbers, spans, write_arrow
from upl_dist._store.manifest import ModelStage, Plan
from upl_dist._store.model import (
    FOLDERS,
    ITEMS,
    LAYERS,
    PREDICTOR,
    StoredModel,
    additions_of,
    stale_calibration,
    users_file,
)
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


class NewItems(NamedTuple):
    """Those that only the catalogue has."""

    items: int = 0
    ids: Callable[[], pa.Array] = lambda: strings([])
    vectors: Callable[[], Iterable[Array]] = tuple

    def zeros(self, *width: int) -> Iterator[Array]:
        return (np.zeros((len(span), *width), np.float32) for span in spans(self.items, sum(width)))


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

    def write(self, new: NewItems) -> dict[str, Stamp]:
        """The stamps of the files, which are complete on the leader."""
        return merged(self._team.each(self._write_users)) | self._write_items(new)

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

    def _write_items(self, new: NewItems) -> dict[str, Stamp]:
        """Serving maps one matrix, so the rows pass through the leader, a block at a time."""
        team, layout = self._team, self._tables.layout

        def blocks(column: str, width: int) -> Iterator[Array]:
            for span in spans(self._prepared.n_items, width):
                wanted = np.arange(span.start, span.stop if team.leads else span.start)
                yield layout.fetch(wanted, column)
            if team.leads:
                yield from new.vectors() if column == "vector" else new.zeros(width)

        def scored(dim: int, direction: Array, offsets: Array) -> Iterator[Array]:
            for vectors in blocks("vector", dim):
                yield with_coordinate(vectors, direction, offsets[: len(vectors)])
                offsets = offsets[len(vectors) :]

        widths = {k: v.shape[1] for k, v in layout.table.named.items() if k in _KEPT}
        trained = {name: Matrix(width, blocks(name, width)) for name, width in widths.items()}
        if (offsets := self._terms.offsets) is not None and (terms := self._terms.terms):
            dim, direction = widths["vector"], np.array(terms.direction)
            trained["scored"] = Matrix(dim, scored(dim, direction, offsets))
        with team.together():
            try:
                files = self._write_as_leader(trained, new) if team.leads else {}
            finally:  # Every worker makes every fetch, even a leader that has failed to write.
                for matrix in trained.values():
                    for _ in matrix.blocks:
                        pass
        return files

    def _write_as_leader(self, trained: dict[str, Matrix], new: NewItems) -> dict[str, Stamp]:
        prepared, run, name = self._prepared, self._run, f"{self.folder}/{ITEMS}"
        ids = (
            pa.concat_arrays([prepared.item_ids(), new.ids()]) if new.items else prepared.item_ids()
        )
        items = {"id": ids, **trained}
        if self._task.stage == "train":
            for column in ("count", "theta"):
                kind, numbers = prepared.item_numbers(column)
                items[column] = Numbers(kind, chain(numbers, new.zeros()))
            items |= {name: own.astype(np.float32) for name, own in self._terms.columns.items()}
        if "relevance" in self._plan.upstream:
            gamma = StoredModel(run, "relevance")
            blocks = (to_numpy(block["vector"]) for _, block in gamma.item_blocks())
            items["relevance"] = Matrix(
                width := gamma.config.relevance.dim, chain(blocks, new.zeros(width))
            )
        files = {name: write_arrow(run, name, len(ids), items)}
        if layers := self._tables.layers:
            name = f"{self.folder}/{LAYERS}"
            files[name] = run.write(name, arrow_bytes(_stored(layers, range(layers.rows))))
        return files


def write_catalogue(
    encoded: Encoded, predict: Predictor, folder: str, team: Team
) -> dict[str, Stamp]:
    """What a model needs to add items and to show them, whatever becomes of the features stage."""
    run, texts = encoded.run, map(text_file, range(len(encoded.spans)))
    copied = [ENCODER, *(texts if encoded.summary.shown else ())][team.rank :: team.size]

    def own_files() -> dict[str, Stamp]:
        files = {f"{folder}/{n}": run.write(f"{folder}/{n}", encoded.read(n)) for n in copied}
        if team.leads:
            data = arrow_bytes({"vector": np.vstack([predict.mean, predict.weights])})
            files[f"{folder}/{PREDICTOR}"] = run.write(f"{folder}/{PREDICTOR}", data)
        return files

    return merged(team.each(own_files))


def publish(
    run: Run, plan: Plan, files: dict[str, Stamp], summary: ModelSummary, started: float
) -> None:
    """Make the written files the stage's model, and drop what that outdates."""
    stage: ModelStage = "train" if plan.stage == "train" else "relevance"
    keep, added = _folders(summary), None
    # A server that loaded the last model may not have opened all its files yet.
    with contextlib.suppress(Damaged):
        if previous := run.manifest(stage):
            keep |= _folders(previous.summary)
            added = additions_of(run, previous)
    seconds = run.publish(plan, files, summary, started).seconds
    run.remove(checkpoint_folder(stage))
    run.prune(FOLDERS[stage], keep)
    if stage == "train":
        run.forget_evaluation()
        if warning := stale_calibration(run):
            log.warning(warning)
        if added and not (
            summary.config["train"]["warm_start"] or additions_of(run, run.completed("train"))
        ):
            log.warning(
                "The %s items that were added to the last model are in this one only if the log or "
                "the catalogue has them. A warm start would have carried them over.",
                f"{added.summary.items:,}",
            )
    best, last = summary.best_epoch, len(summary.history)
    log.info("%s: kept epoch %d of %d, after %.1f s.", stage, best, last, seconds)


def _folders(summary: ModelSummary) -> set[str]:
    return {summary.folder, summary.judged.folder} if summary.judged else {summary.folder}


def _stored(table: Table, rows: range) -> dict[str, Any]:
    return {k: v for k, v in table.read(rows).items() if k in _KEPT}
