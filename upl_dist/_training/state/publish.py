"""Writes the best epoch as a model. Each worker writes its own buckets; the manifest goes last."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from upl_dist._config import Config
from upl_dist._method import Array
from upl_dist._store.arrays import arrow_bytes, to_numpy
from upl_dist._store.folder import Damaged, merged
from upl_dist._store.large import Matrix, spans, write_arrow
from upl_dist._store.model import FOLDERS, ITEMS, LAYERS, StoredModel, stale_calibration, users_file
from upl_dist._store.prepared import as_lists
from upl_dist._store.summaries import Fitted, ModelSummary
from upl_dist._training.gamma_shift import shift_gamma
from upl_dist._training.state.tables import INITIAL_ACCUMULATOR, Table
from upl_dist._training.trainer import Trainer

log = logging.getLogger(__name__)

_KEPT = ("vector", "accumulator")


def publish(trainer: Trainer, config: Config, started: float) -> None:
    task, team, run = trainer.task, trainer.team, trainer.prepared.run
    trainer.restore_best()
    shift = shift_gamma(trainer) if task.stage == "relevance" else {}
    parent = FOLDERS[task.stage]
    folder = team.leader(lambda: run.next_folder(parent))
    mean_user = _mean_user(trainer)
    files = merged(team.each(lambda: _write_users(trainer, folder, mean_user)))
    files |= _write_items(trainer, folder)

    with team.together():
        if not team.leads:
            return
        summary = _summary(trainer, config, folder, mean_user).model_copy(update=shift)
        keep = {folder}
        # A server that loaded the last model may not have opened all its files yet.
        with contextlib.suppress(Damaged):
            if previous := run.manifest(task.stage):
                keep.add(previous.summary.folder)
        seconds = run.publish(trainer.plan, files, summary, started).seconds
        trainer.checkpoints.discard()
        run.prune(parent, keep)
        if task.stage == "train":
            run.forget_evaluation()
            if warning := stale_calibration(run):
                log.warning(warning)
        best, last = trainer.state.best_epoch, len(trainer.state.history)
        log.info("%s: kept epoch %d of %d, after %.1f s.", task.stage, best, last, seconds)


def _stored(table: Table, rows: range) -> dict[str, Any]:
    return {k: v for k, v in table.read(rows).items() if k in _KEPT}


def _mean_user(trainer: Trainer) -> Array:
    def total() -> list[float]:
        found = np.zeros(trainer.task.settings.dim)
        for rows in trainer.tables.spans.values():
            found += trainer.tables.users.read(rows)["vector"].sum(axis=0, dtype=float)
        return list(found.tolist())

    return np.asarray(np.sum(trainer.team.each(total), axis=0) / trainer.prepared.n_users)


def _write_users(trainer: Trainer, folder: str, mean_user: Array) -> dict[str, Any]:
    prepared, files = trainer.prepared, {}
    for bucket, rows in trainer.tables.spans.items():
        columns = {"id": prepared.user_ids(bucket), **_stored(trainer.tables.users, rows)}
        if trainer.task.negative_sampler:
            # One whose every click was held out would otherwise keep a random direction.
            untrained = columns["accumulator"][:, 0] == np.float32(INITIAL_ACCUMULATOR)
            columns["vector"][untrained & (prepared.clicks(bucket).per_user == 0)] = mean_user
        if trainer.task.stage == "train":
            columns["clicks"] = as_lists(prepared.clicks(bucket))
            columns["held_out"] = as_lists(prepared.clicks(bucket, held_out=True))
        name = f"{folder}/{users_file(bucket)}"
        files[name] = prepared.run.write(name, arrow_bytes(columns))
    return files


def _write_items(trainer: Trainer, folder: str) -> dict[str, Any]:
    """Serving maps one matrix, so the rows pass through the leader, a block at a time."""
    prepared, team, files = trainer.prepared, trainer.team, {}

    def blocks(column: str, width: int) -> Iterator[Array]:
        for span in spans(prepared.n_items, width):
            wanted = np.arange(span.start, span.stop if team.leads else span.start)
            yield trainer.item_rows(wanted, column)

    widths = {k: v.shape[1] for k, v in trainer.tables.owned.named.items() if k in _KEPT}
    trained = {name: Matrix(width, blocks(name, width)) for name, width in widths.items()}
    with team.together():
        try:
            if team.leads:
                files = _write_shared(trainer, folder, trained)
        finally:  # Every worker makes every alltoall, even a leader that has failed to write.
            for matrix in trained.values() if trainer.layout.sharded else ():
                for _ in matrix.blocks:
                    pass
    return files


def _write_shared(trainer: Trainer, folder: str, trained: dict[str, Matrix]) -> dict[str, Any]:
    prepared, layers, run = trainer.prepared, trainer.tables.layers, trainer.prepared.run
    items = {"id": prepared.item_ids(), **trained}
    if trainer.task.stage == "train":
        items |= {column: prepared.item_numbers(column) for column in ("count", "theta")}
    if "relevance" in trainer.plan.upstream:
        gamma = StoredModel(run, "relevance")
        blocks = (to_numpy(block["vector"]) for _, block in gamma.item_blocks())
        items["relevance"] = Matrix(gamma.config.relevance.dim, blocks)
    files = {f"{folder}/{ITEMS}": write_arrow(run, f"{folder}/{ITEMS}", prepared.n_items, items)}
    if layers:
        columns = _stored(layers, range(layers.rows))
        files[f"{folder}/{LAYERS}"] = run.write(f"{folder}/{LAYERS}", arrow_bytes(columns))
    return files


def _summary(trainer: Trainer, config: Config, folder: str, mean_user: Array) -> ModelSummary:
    task, prepared = trainer.task, trainer.prepared
    summary = ModelSummary(
        folder=folder,
        config=config.model_dump(mode="json"),
        buckets=prepared.buckets,
        ranker=task.settings.ranker,
        objective=task.objective,
        shared_negatives=task.shared_negatives,
        step=trainer.step.name,
        workers=trainer.team.size,
        items="sharded" if trainer.layout.sharded else "replicated",
        history=trainer.state.history,
        best_epoch=trainer.state.best_epoch,
        mean_user=mean_user.tolist(),
    )
    if "relevance" in trainer.plan.upstream:
        relevance = prepared.run.completed("relevance").summary
        summary.relevance = Fitted(objective=relevance.objective, mean_user=relevance.mean_user)
    return summary
