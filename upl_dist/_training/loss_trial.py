"""Lets held-out clicks choose the loss, on a log whose shape leaves that open."""

import dataclasses
import logging

from upl_dist._config import Config
from upl_dist._config.resolved import tries_both_losses
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.team import Team
from upl_dist._training.task import Task, ranker_task
from upl_dist._training.trainer import Trainer

log = logging.getLogger(__name__)

_CHOICE = "checkpoints/train/loss.json"
_EPOCHS = 10


def prefers_logistic(prepared: Prepared, config: Config, plan: Plan, team: Team) -> bool:
    if not tries_both_losses(config, prepared):
        return False
    run = prepared.run
    if (settled := team.leader(lambda: _settled(run, config, plan))) is not None:
        return settled
    with team.together():
        tasks = [ranker_task(prepared, config, logistic) for logistic in (False, True)]
    softmax, logistic = (_best_score(task, prepared, plan, team) for task in tasks)
    log.info(
        "train: in a trial, the softmax loss scores %.4f and the logistic %.4f.", softmax, logistic
    )
    choice = {**plan.mark, "logistic": logistic > softmax}
    team.leader(lambda: run.write_json(_CHOICE, choice))
    return logistic > softmax


def _settled(run: Run, config: Config, plan: Plan) -> bool | None:
    """A resumed stage keeps its choice, and a warm start the loss that it starts from."""
    if run.exists(_CHOICE) and plan.made(choice := run.read_json(_CHOICE)):
        return bool(choice["logistic"])
    if config.train.warm_start:
        earlier = Run.open(config.train.warm_start).completed("train").summary
        return bool(earlier.objective.loss != "softmax")
    return None if run.completed("prepare").summary.validation_clicks else False


def _best_score(task: Task, prepared: Prepared, plan: Plan, team: Team) -> float:
    brief = task.settings.model_copy(update={"epochs": min(task.settings.epochs, _EPOCHS)})
    trainer = Trainer(dataclasses.replace(task, settings=brief), prepared, plan, team, trial=True)
    while not trainer.finished:
        trainer.train_epoch()
    return float(max(record.validation or 0 for record in trainer.state.history))
