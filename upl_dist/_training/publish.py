"""Writes the best epoch as a model. Each worker writes its own buckets; the manifest goes last."""

import contextlib
import dataclasses
import logging
import math
from typing import Any

import numpy as np

from upl_dist._config import Config
from upl_dist._method import Array
from upl_dist._store.arrays import arrow_bytes
from upl_dist._store.folder import Damaged
from upl_dist._store.model import FOLDERS, ITEMS, LAYERS, StoredModel, stale_calibration, users_file
from upl_dist._store.prepared import as_lists
from upl_dist._training.gamma_shift import shift_gamma
from upl_dist._training.tables import INITIAL_ACCUMULATOR, Table
from upl_dist._training.trainer import Trainer

log = logging.getLogger(__name__)


def publish(trainer: Trainer, config: Config, started: float) -> None:
    task, team, run = trainer.task, trainer.team, trainer.prepared.run
    trainer.restore_best()
    shift = shift_gamma(trainer) if task.stage == "relevance" else {}
    parent = FOLDERS[task.stage]
    with team.together() as said:
        if team.leads:
            said["folder"] = run.next_folder(parent)
    folder = said["folder"][0]

    mean_user = _mean_user(trainer)
    with team.together() as said:
        said["files"] = _write_users(trainer, folder, mean_user)
        if team.leads:
            said["files"] |= _write_shared(trainer, folder)

    with team.together():
        if not team.leads:
            return
        summary = _summary(trainer, config, folder, mean_user) | shift
        keep = {folder}
        # A server that loaded the last model may not have opened all its files yet.
        with contextlib.suppress(Damaged):
            if previous := run.manifest(task.stage):
                keep.add(previous.summary["folder"])
        files = {name: stamp for part in said["files"] for name, stamp in part.items()}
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
    return {k: v for k, v in table.read(rows).items() if k in ("vector", "accumulator")}


def _mean_user(trainer: Trainer) -> Array:
    total = np.zeros(trainer.task.settings.dim)
    with trainer.team.together() as said:
        for rows in trainer.tables.spans.values():
            total += trainer.tables.users.read(rows)["vector"].sum(axis=0, dtype=float)
        said["sum"] = total.tolist()
    return np.asarray(np.sum(said["sum"], axis=0) / trainer.prepared.n_users)


def _write_users(trainer: Trainer, folder: str, mean_user: Array) -> dict[str, Any]:
    prepared, files = trainer.prepared, {}
    for bucket, rows in trainer.tables.spans.items():
        columns = {"id": prepared.user_ids(bucket), **_stored(trainer.tables.users, rows)}
        if trainer.task.sharing:
            # One whose every click was held out would otherwise keep a random direction.
            untrained = columns["accumulator"][:, 0] == np.float32(INITIAL_ACCUMULATOR)
            columns["vector"][untrained & (prepared.clicks(bucket).per_user == 0)] = mean_user
        if trainer.task.stage == "train":
            columns["clicks"] = as_lists(prepared.clicks(bucket))
            columns["held_out"] = as_lists(prepared.clicks(bucket, held_out=True))
        name = f"{folder}/{users_file(bucket)}"
        files[name] = prepared.run.write(name, arrow_bytes(columns))
    return files


def _write_shared(trainer: Trainer, folder: str) -> dict[str, Any]:
    prepared, tables, run = trainer.prepared, trainer.tables, trainer.prepared.run
    items = {"id": prepared.items["id"], **_stored(tables.items, range(prepared.n_items))}
    if trainer.task.stage == "train":
        items |= {"count": prepared.counts, "theta": prepared.theta}
    if "relevance" in trainer.plan.upstream:
        items["relevance"] = StoredModel(run, "relevance").items["vector"]
    contents = {f"{folder}/{ITEMS}": items}
    if tables.layers:
        contents[f"{folder}/{LAYERS}"] = _stored(tables.layers, range(tables.layers.rows))
    return {name: run.write(name, arrow_bytes(columns)) for name, columns in contents.items()}


def _summary(trainer: Trainer, config: Config, folder: str, mean_user: Array) -> dict[str, Any]:
    task, prepared = trainer.task, trainer.prepared
    objective = dataclasses.asdict(task.objective)
    summary = {
        "folder": folder,
        "config": config.model_dump(mode="json"),
        "buckets": dataclasses.asdict(prepared.buckets),
        "ranker": task.settings.ranker,
        "objective": {key: value for key, value in objective.items() if value != -math.inf},
        "shared_negatives": task.shared_negatives,
        "step": trainer.step.name,
        "workers": trainer.team.size,
        "history": trainer.state.history,
        "best_epoch": trainer.state.best_epoch,
        "mean_user": mean_user.tolist(),
    }
    if "relevance" in trainer.plan.upstream:
        relevance = prepared.run.completed("relevance").summary
        summary["relevance"] = {key: relevance[key] for key in ("objective", "mean_user")}
    return summary
