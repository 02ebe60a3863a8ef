"""Lets held-out clicks choose the loss, the temperature and the pull, where those are left open."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np

from upl_dist._config import Config, changed
from upl_dist._config.resolved import is_cheap_to_train, tries_both_losses, uses_softmax
from upl_dist._method.weights import METHODS
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.team import Team
from upl_dist._training.state.tables import free_dropped_tables
from upl_dist._training.task import USUAL_TEMPERATURE, ranker_task
from upl_dist._training.trainer import Trainer

log = logging.getLogger(__name__)

_CHOICE = "checkpoints/train/loss.json"
_EPOCHS = 10
_PULLS = (0.0, 2.0, 8.0, 32.0)
_RATIO = 2**0.5  # Between the three temperatures that are tried.
# With fewer held-out clicks it would follow noise, and with fewer epochs cost more than they do.
_FEWEST_CLICKS, _FEWEST_EPOCHS = 2000, 5


class Choice(NamedTuple):
    logistic: bool = False
    temperature: float | None = None
    pull: float | None = None


def tried(prepared: Prepared, config: Config, plan: Plan, team: Team) -> Choice:
    run, held_out = prepared.run, prepared.manifest.summary.validation_clicks
    of_loss = tries_both_losses(config, prepared)
    of_temperature = uses_softmax(config, prepared) and not config.train.temperature
    of_pull = bool(config.features.items) and config.train.feature_pull is None
    if not (of_loss or of_temperature or of_pull):
        return Choice()
    if settled := team.leader(lambda: _settled(run, config, plan)):
        return Choice(of_loss and settled[0], *settled[1:])
    of_loss &= held_out > 0
    enough = held_out >= _FEWEST_CLICKS and config.train.epochs >= _FEWEST_EPOCHS
    trial, choice = _Trial(prepared, config, plan, team), Choice()
    if of_loss:
        softmax, logistic = (trial.scores(Choice(own)).best for own in (False, True))
        choice = Choice(logistic > softmax)
        log.info(
            "train: in a trial, the softmax loss scores %.4f and the logistic %.4f.",
            *(softmax, logistic),
        )
    if of_temperature and enough and not choice.logistic:
        choice = Choice(False, trial.temperature())
    if of_pull and enough and is_cheap_to_train(prepared):
        choice = choice._replace(pull=trial.pull(choice))
    team.leader(lambda: run.write_json(_CHOICE, plan.mark | choice._asdict()))
    return choice


def _settled(run: Run, config: Config, plan: Plan) -> Choice | None:
    """A resumed stage keeps its choice, and a warm start that of the model that it starts from."""
    if run.exists(_CHOICE) and plan.made(choice := run.read_json(_CHOICE)):
        return Choice(choice["logistic"], choice.get("temperature"), choice.get("pull"))
    if config.train.warm_start:
        earlier = Run.open(config.train.warm_start).completed("train").summary
        length = earlier.objective.length
        pull = earlier.catalogue.pull if earlier.catalogue else None
        return Choice(not length, round(length**-2, 9) if length else None, pull)
    return None


class _Scores(NamedTuple):
    best: float
    """Of any epoch."""
    last: float
    """For a method that does not debias, every click weighs the same in this one."""


class _Trial:
    def __init__(self, prepared: Prepared, config: Config, plan: Plan, team: Team) -> None:
        self._prepared, self._config, self._plan, self._team = prepared, config, plan, team
        self._scores: dict[tuple[Choice, bool], _Scores] = {}

    def temperature(self) -> float:
        """The top of a parabola through three. One epoch ranks them as the whole training does."""
        brief = not is_cheap_to_train(self._prepared)
        others = USUAL_TEMPERATURE / _RATIO, None, USUAL_TEMPERATURE * _RATIO
        scores = [self.scores(Choice(False, own), brief).last for own in others]
        bend, slope, _ = np.polyfit([-1, 0, 1], scores, 2)
        top = np.clip(-slope / (2 * bend), -1, 1) if bend < 0 else np.sign(slope)
        chosen = round(float(USUAL_TEMPERATURE * _RATIO**top), 3)
        log.info("train: a trial has chosen a temperature of %.3g.", chosen)
        return chosen

    def pull(self, choice: Choice) -> float:
        return max(_PULLS, key=lambda own: self.scores(choice._replace(pull=own)).last)

    def scores(self, choice: Choice, brief: bool = False) -> _Scores:
        """With `brief`, of one epoch in which the steps cool all the way."""
        if (choice, brief) not in self._scores:
            self._scores[choice, brief] = self._trained(choice, brief)
            free_dropped_tables(self._prepared)
        return self._scores[choice, brief]

    def _trained(self, choice: Choice, brief: bool) -> _Scores:
        changes = {"train.cooling": "fixed", **({"train.epochs": 1} if brief else {})}
        config = changed(self._config, changes)
        with self._team.together():
            task = ranker_task(self._prepared, config, *choice)
        few = task.settings.model_copy(update={"epochs": min(task.settings.epochs, _EPOCHS)})
        task = dataclasses.replace(task, settings=few, pull=None if brief else task.pull)
        trainer = Trainer(task, self._prepared, self._plan, self._team, trial=True)
        while not trainer.finished:
            trainer.train_epoch()
        trainer.tables.layout.end_training()
        found = [own.validation or 0 for own in trainer.state.history]
        last = found[-1] if METHODS[config.method].debiases else trainer.validate(False)
        return _Scores(max(found), last or 0)
