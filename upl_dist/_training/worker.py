"""The stages of one fit, as each worker goes through them, however it was started.

relevance:  train, shift γ, write, publish
ranker:     search, train, choose biases and what serves new users and items, write, rank repeats,
            refit, publish
"""

import contextlib
import logging
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from upl_dist._config import Config
from upl_dist._evaluation.findings import describe_biases, describe_features
from upl_dist._launching.launch import handle_sigterm
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._store.versions import name_next_folder
from upl_dist._store.warnings import record_warnings
from upl_dist._toolchain import horovod
from upl_dist._training.cluster.devices import explain_missing_gpu
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.gamma_shift import shift_gamma
from upl_dist._training.finishing.model_files import Draft, Extras, summarise_training, write_model
from upl_dist._training.finishing.publish import publish_model, publish_ranker
from upl_dist._training.finishing.ranker_model import summarise_ranker, write_ranker
from upl_dist._training.finishing.refit import (
    VALIDATION_SUFFIX,
    load_validation_model,
    refit,
    save_validation_model,
)
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.ranker_task import (
    build_ranker_task,
    explain_unused_shards,
    warn_of_unused_settings,
)
from upl_dist._training.loop.relevance_task import build_relevance_task
from upl_dist._training.loop.task import Task
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection.bias_strengths import (
    check_given_strengths,
    choose_bias_strengths,
)
from upl_dist._training.selection.hyperparameters import choose_hyperparameters
from upl_dist._training.selection.new_item_scale import choose_new_item_scale
from upl_dist._training.selection.newcomers import choose_newcomer_list
from upl_dist._training.selection.repeats import add_repeat_model
from upl_dist._training.state.tables import free_dropped_tables
from upl_dist._training.state.warm_start import open_clicks

log = logging.getLogger(__name__)


BuildTask = Callable[[Prepared, Config], Task]


def fit(group: ProcessGroup, run: Run, config: Config, plan: Plan) -> None:
    """Train the planned stage and publish its model. Someone must hold the run's lock."""
    fit_model = _fit_relevance_model if plan.stage == "relevance" else _fit_ranker
    _run_job(Job(group, run, config, plan), fit_model)


def fit_custom_ranker(run: Run, config: Config, plan: Plan, build_task: BuildTask) -> None:
    """For experiments, on one worker. It has no search and no refit."""

    def fit_model(job: Job) -> None:
        prepared = Prepared(run)
        trainer = _train(job, build_task(prepared, config), prepared)
        publish_ranker(job, _finish_ranker(trainer, refits=False))

    _run_job(Job(ProcessGroup(config.train.threads), run, config, plan), fit_model)


def _run_job(job: Job, fit_model: Callable[[Job], None]) -> None:
    with record_warnings(job.run, job.plan) if job.group.leads else contextlib.nullcontext():
        _check_installation(job)
        # Validation's BLAS threads spin for a while afterwards, on the cores that training needs.
        with handle_sigterm(job.stop_requested.set), threadpool_limits(1):
            fit_model(job)
    job.stop_if_requested()


def _check_installation(job: Job) -> None:
    group = job.group
    group.require_distinct_gpus()
    if group.size > 1 and (flaw := horovod.find_flaw(group.has_nccl and group.has_gpu)):
        log.warning(flaw)
    if not group.has_gpu and (missing := explain_missing_gpu(job.config.train.step)):
        log.warning(missing)


def _fit_relevance_model(job: Job) -> None:
    with job.group.together():
        prepared = Prepared(job.run)
        task = build_relevance_task(prepared, job.config)
    trainer = _train(job, task, prepared)
    shift = shift_gamma(task, prepared, job.group, trainer.tables)
    summary = summarise_training(
        trainer, _name_folder(job), shift=shift.added, calibration=shift.calibration
    )
    publish_model(job, write_model(trainer, summary, Extras()))


def _fit_ranker(job: Job) -> None:
    config = job.config
    with job.group.together():
        prepared = open_clicks(job.run, config)
        check_given_strengths(prepared, config)
    hyperparameters = choose_hyperparameters(job, prepared)
    with job.group.together():
        task = build_ranker_task(prepared, config, hyperparameters, job.group.size)
    warn_of_unused_settings(task)
    if explanation := explain_unused_shards(task):
        log.info("train: %s", explanation)
    refits = config.train.refit and prepared.holds_out
    if not (draft := load_validation_model(job)):
        draft = _finish_ranker(_train(job, task, prepared), refits)
        if refits:
            save_validation_model(job, draft)
            job.stop_if_requested()
    if refits:
        free_dropped_tables(prepared)
        draft = refit(job, task, draft)
    if (strengths := draft.summary.terms) and strengths.debias is not None:
        log.info("train: unless asked otherwise, it is served at debias %g.", strengths.debias)
    publish_ranker(job, draft)


def _train(job: Job, task: Task, prepared: Prepared) -> Trainer:
    """Its tables are then those of the best epoch."""
    trainer = Trainer(task, prepared, job)
    trainer.announce()
    trainer.train()
    trainer.restore_best()
    return trainer


def _finish_ranker(trainer: Trainer, refits: bool) -> Draft:
    job, prepared, tables, scale = trainer.job, trainer.prepared, trainer.tables, 1.0
    if features := trainer.features:
        features.place_new(features.final)
    if strengths := choose_bias_strengths(prepared, job.config, tables, job.group):
        if "newcomers" in trainer.task.reserved:
            newcomers = choose_newcomer_list(prepared, job.config, tables, strengths, job.group)
            strengths = strengths.model_copy(update={"newcomers": newcomers})
        log.info("train: %s", describe_biases(strengths))
    if features:
        scale = choose_new_item_scale(prepared, job.config, tables, features, strengths, job.group)
    folder = _name_folder(job) + (VALIDATION_SUFFIX if refits else "")
    summary = summarise_ranker(trainer, folder, strengths, scale)
    if summary.catalogue:
        log.info("train: %s", describe_features(summary.catalogue))
    draft = write_ranker(trainer, summary, is_served=not refits)
    keeps_repeats = prepared.manifest.summary.keeps_repeats
    return add_repeat_model(job, prepared, draft) if keeps_repeats else draft


def _name_folder(job: Job) -> str:
    return job.group.leader(lambda: name_next_folder(job.run, job.plan.stage))
