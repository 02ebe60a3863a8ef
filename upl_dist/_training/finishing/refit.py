"""The refit, in which a validated model learns from its held-out clicks too.

The validation model is noted beside the checkpoints, so that a stopped refit resumes from there.
"""

import dataclasses
import logging
import math

import numpy as np

from upl_dist._config.resolved import resolve_refit_share
from upl_dist._data.splits import ALL_CLICKS
from upl_dist._method import Array
from upl_dist._method.propensities import popularity_propensity
from upl_dist._store.checkpoints import (
    POINTER,
    name_checkpoint_folder,
    read_record,
    write_record,
)
from upl_dist._store.folder import Damaged
from upl_dist._store.large import verify
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared, Recount
from upl_dist._store.summaries import ModelSummary, ValidationModel
from upl_dist._training.finishing.model_files import Draft
from upl_dist._training.finishing.ranker_model import write_ranker
from upl_dist._training.loop.job import Job, Phase
from upl_dist._training.loop.ranker_task import extend_to_all_clicks
from upl_dist._training.loop.schedule import Schedule
from upl_dist._training.loop.task import Task
from upl_dist._training.loop.trainer import Trainer

log = logging.getLogger(__name__)


VALIDATION_SUFFIX = "-judged"
"""Of the folder of the model before its refit."""

_REFIT = Phase("refit", "all-clicks", reports_epochs=False)
_VALIDATION_MODEL = "validation-model.json"
_DECAY_SPEEDUP = 3  # The most by which its learning rate decays faster than the training's did.


def save_validation_model(job: Job, draft: Draft) -> None:
    """It takes the place of the checkpoints that led to it."""
    run, folder = job.run, name_checkpoint_folder(job.plan.stage)

    def save() -> None:
        run.discard(f"{folder}/{_REFIT.folder}")  # Any is of another validation model.
        record = {"files": draft.files, "summary": draft.summary.model_dump(mode="json")}
        write_record(run, job.plan, _VALIDATION_MODEL, record)
        for name in [POINTER, *filter(str.isdigit, run.listing(folder))]:
            run.discard(f"{folder}/{name}")

    job.group.leader(save)


def load_validation_model(job: Job) -> Draft | None:
    """That of a stopped attempt, if it is whole."""
    group = job.group
    if not (record := group.leader(lambda: read_record(job.run, job.plan, _VALIDATION_MODEL))):
        return None

    def find_damage() -> str | None:
        try:
            for name in sorted(record["files"])[group.rank :: group.size]:
                verify(job.run, name, record["files"][name])
        except Damaged as error:
            return str(error)
        return None

    if damage := next(filter(None, group.each(find_damage)), None):
        log.warning("The model before the refit is damaged: %s Training it again.", damage)
        return None
    log.info("train: resuming from the validated model.")
    return Draft(record["files"], ModelSummary.model_validate(record["summary"]))


def refit(job: Job, task: Task, validated: Draft) -> Draft:
    """Returns the refitted model, with the files of both. `task` is the validated one's."""
    summary = validated.summary
    all_clicks = _open_all_clicks(job)
    with job.group.together():
        task = extend_to_all_clicks(task, all_clicks, job.config, job.group.size)
        model = StoredModel(job.run, manifest=validated.build_manifest(job))
        task = _plan_continuation(task, model, resolve_refit_share(all_clicks))
    if summary.catalogue:
        task = dataclasses.replace(task, shrinkage=summary.catalogue.pull, chooses_shrinkage=False)
    log.info("train: going on with the held-out clicks too.")
    trainer = Trainer(task, all_clicks, job, _REFIT)
    trainer.train()
    before = ValidationModel.model_validate(summary, from_attributes=True)
    changes = {"folder": summary.folder.removesuffix(VALIDATION_SUFFIX), "judged": before}
    files, summary = write_ranker(trainer, summary.model_copy(update=changes))
    return Draft(validated.files | files, summary)


def _open_all_clicks(job: Job) -> Prepared:
    """With none held out, and with counts and θ to match. Every worker must call it."""
    run, group = job.run, job.group
    with group.together():
        uncounted = Prepared(run, ALL_CLICKS)
        by_item, by_bucket = np.zeros(uncounted.n_items), np.zeros(len(uncounted.buckets))
        for bucket in range(group.rank, len(by_bucket), group.size):
            clicks = uncounted.read_training(bucket)
            np.add.at(by_item, clicks.item, 1)
            by_bucket[bucket] = len(clicks)
    settings = job.config.propensity

    def estimate_theta(counts: Array) -> Array:
        return np.maximum(popularity_propensity(counts, settings.exponent), settings.floor)

    recount = Recount(
        group.total(by_item).astype(np.int32),
        group.total(by_bucket).astype(int).tolist(),
        None if settings.file or settings.impressions else estimate_theta,
    )
    return Prepared(run, ALL_CLICKS, recount)


def _plan_continuation(task: Task, validated: StoredModel, share: float) -> Task:
    """In that `share` of its epochs, it goes through the last part of its decay again."""
    assert task.settings.learning_rate is not None
    best_epoch = validated.summary.best_epoch
    followed = dataclasses.replace(task.schedule, history=validated.summary.history)
    epochs, decayed = math.ceil(best_epoch * share), followed.compute_exponent(best_epoch)
    again = decayed * min(1, _DECAY_SPEEDUP * share)
    rate = task.settings.learning_rate * math.exp(again - decayed)
    return dataclasses.replace(
        task,
        settings=task.settings.model_copy(update={"learning_rate": rate}),
        schedule=Schedule(epochs, pace=again / epochs),
        starts_from=validated,
    )
