"""One worker's life in a training stage, however it was started."""

import logging
import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from upl_dist._config import Config
from upl_dist._evaluation.tables import features_text, terms_text
from upl_dist._store.manifest import Plan
from upl_dist._store.model import FOLDERS
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._toolchain import horovod
from upl_dist._training.cluster.team import Team
from upl_dist._training.outcome import described, written
from upl_dist._training.refit import refitted
from upl_dist._training.state.publish import publish
from upl_dist._training.state.tables import free_dropped_tables
from upl_dist._training.state.warm_start import earlier_model
from upl_dist._training.task import Task, ranker_task, relevance_task
from upl_dist._training.term_choice import choose_terms, require_times_for_a_trend
from upl_dist._training.trainer import Trainer
from upl_dist._training.trial import Choice, tried
from upl_dist._training.views import AfterWarmStart

log = logging.getLogger(__name__)

_BUSY_GPU = 16_384


def fit(
    team: Team,
    run: Run,
    config: Config,
    plan: Plan,
    make_task: Callable[[Prepared, Config], Task] | None = None,
) -> None:
    """Train the planned stage and publish its model. Someone must hold the run's lock."""
    started = time.monotonic()
    if team.size > 1 and (flaw := horovod.flaw()):
        log.warning(flaw)
    with team.together():
        warm = config.train.warm_start if plan.stage == "train" else None
        prepared = AfterWarmStart(run, earlier_model(warm, "train")) if warm else Prepared(run)
        if plan.stage == "train":
            require_times_for_a_trend(prepared, config)
    make_task = make_task or (relevance_task if plan.stage == "relevance" else None)
    with threadpool_limits(1):
        choice = Choice() if make_task else tried(prepared, config, plan, team)
    with team.together():
        task = make_task(prepared, config) if make_task else ranker_task(prepared, config, *choice)
    if task.objective.length and config.train.l2:
        log.warning(
            "train.l2 has no effect on the softmax loss, whose vectors have a fixed length. "
            "Raise train.temperature to fit less closely, or set train.loss=logistic."
        )
    trainer = Trainer(task, prepared, plan, team)
    log.info(
        "%s: %s step; workers: %d, threads each: %d; items %s, %s.",
        plan.stage,
        trainer.step.name,
        team.size,
        team.threads,
        trainer.tables.layout.name,
        trainer.layout_reason,
    )
    _explain_step(trainer)
    # The BLAS threads of validation spin for a while afterwards, on the cores that training needs.
    with threadpool_limits(1):
        trainer.train()
        trainer.restore_best()
        is_ranker = plan.stage == "train"
        if trainer.features:
            trainer.features.place_new(trainer.features.final)
        terms = choose_terms(prepared, config, trainer.tables, team) if is_ranker else None
        if terms:
            log.info("train: %s", terms_text(terms))
        refits = is_ranker and config.train.refit and prepared.holds_out and not make_task
        folder = team.leader(lambda: run.next_folder(FOLDERS[task.stage]))
        summary = described(trainer, config, f"{folder}-judged" if refits else folder, terms)
        if summary.catalogue:
            log.info("train: %s", features_text(summary.catalogue))
        model = written(trainer, summary, published=not refits)
        if refits:
            del trainer
            free_dropped_tables(prepared)
            model = refitted(model, folder, task, run, config, plan, team)
    team.leader(lambda: publish(run, plan, *model, started))


def _explain_step(trainer: Trainer) -> None:
    stage, rows = trainer.task.stage, trainer.step.rows
    what = f"TensorFlow ops on {rows:,} pairs at a time" if rows else "the fused op"
    log.info("%s: the step is %s, %s.", stage, what, trainer.step_reason)
    if trainer.team.has_gpu and rows and trainer.task.settings.batch <= rows < _BUSY_GPU:
        log.warning("Steps so small leave a GPU idle. Set train.batch=%d or more.", _BUSY_GPU)
