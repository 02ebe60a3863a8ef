"""The hyperparameter search, in which held-out clicks choose among the settings left unset.

It trains a model for each candidate, and notes each one's scores, so that it can resume.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from upl_dist._config import override, resolved
from upl_dist._method.weights import METHODS
from upl_dist._store.checkpoints import (
    POINTER,
    name_checkpoint_folder,
    read_record,
    write_record,
)
from upl_dist._store.folder import compute_digest
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.loop.job import Job, Phase
from upl_dist._training.loop.ranker_task import (
    UNDECIDED,
    USUAL_TEMPERATURE,
    Hyperparameters,
    build_ranker_task,
)
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection.validation import RankValidator
from upl_dist._training.state.tables import free_dropped_tables

log = logging.getLogger(__name__)


_DECIDED, _SCORES = "loss.json", "search.json"
_CANDIDATES = "search"
_EPOCHS = 10
_SHRINKAGES = (0.0, 2.0, 8.0, 32.0)
_RATIO = 2**0.5  # Between the three temperatures that are tried.
_BRIEF_EXCESS, _CLEAR_GAIN = 0.25, 0.01
# With fewer held-out clicks it would follow noise, and with fewer epochs cost more than they do.
_FEWEST_CLICKS, _FEWEST_EPOCHS = 2000, 5


def choose_hyperparameters(job: Job, prepared: Prepared) -> Hyperparameters:
    """A resumed stage keeps its choice, and a warm start that of the model that it starts from."""
    run, plan, group = job.run, job.plan, job.group
    if record := group.leader(lambda: read_record(run, plan, _DECIDED)):
        return Hyperparameters(*map(record.get, ("loss", "temperature", "pull")))
    if job.config.train.warm_start:
        decided = Hyperparameters(*group.leader(lambda: _inherit(job, prepared)))
    else:
        decided = _search(job, prepared)
    record = {"loss": decided.loss, "temperature": decided.temperature, "pull": decided.shrinkage}
    group.leader(lambda: write_record(run, plan, _DECIDED, record))
    return decided


def _inherit(job: Job, prepared: Prepared) -> Hyperparameters:
    config = job.config
    assert config.train.warm_start
    earlier = Run.open(config.train.warm_start).completed("train").summary
    length = earlier.objective.length
    keeps_loss = not config.train.loss and resolved.resolve_shared_negatives(config, prepared)
    if read_record(job.run, job.plan, POINTER):
        # An earlier release began this training, and noted no choice. This was its rule.
        keeps_loss = resolved.tries_both_losses(config, prepared)
    return Hyperparameters(
        loss=("softmax" if length else "logistic") if keeps_loss else None,
        temperature=round(length**-2, 9) if length else None,
        shrinkage=earlier.catalogue.pull if earlier.catalogue else None,
    )


def _search(job: Job, prepared: Prepared) -> Hyperparameters:
    config, held_out = job.config, prepared.manifest.summary.validation_clicks
    search, decided = _Search(job, prepared), UNDECIDED
    if held_out and resolved.tries_both_losses(config, prepared):
        decided = search.choose_loss()
    if held_out < _FEWEST_CLICKS or config.train.epochs < _FEWEST_EPOCHS:
        return decided
    is_softmax = resolved.uses_softmax(config, prepared) and decided.loss != "logistic"
    if is_softmax and not config.train.temperature:
        decided = decided._replace(temperature=search.choose_temperature())
    is_unset = config.features.items and config.train.feature_pull is None
    if is_unset and resolved.is_cheap_to_train(prepared):
        decided = decided._replace(shrinkage=search.choose_shrinkage(decided))
    return decided


class _Scores(NamedTuple):
    best: float
    """Of any epoch."""
    last: float
    """For a method that does not debias, every click weighs the same in this one."""


class _Search:
    def __init__(self, job: Job, prepared: Prepared) -> None:
        self._job, self._prepared = job, prepared
        record = job.group.leader(lambda: read_record(job.run, job.plan, _SCORES))
        self._scores: dict[str, Sequence[float]] = record["scores"] if record else {}
        if self._scores:
            log.info("train: resuming the search after %d of its candidates.", len(self._scores))

    def choose_loss(self) -> Hyperparameters:
        logistic = Hyperparameters("logistic")
        scores = self._score(UNDECIDED).best, self._score(logistic).best
        log.info("train: in a search, the softmax loss scores %.4f and the logistic %.4f.", *scores)
        return logistic if scores[1] > scores[0] else UNDECIDED

    def choose_temperature(self) -> float:
        """The top of a parabola through the scores of three."""
        brief = not resolved.is_cheap_to_train(self._prepared)
        temperatures = USUAL_TEMPERATURE / _RATIO, None, USUAL_TEMPERATURE * _RATIO
        candidates = (Hyperparameters(temperature=temperature) for temperature in temperatures)
        scores = [self._score(candidate, brief).last for candidate in candidates]
        bend, slope, _ = np.polyfit([-1, 0, 1], scores, 2)
        top = np.clip(-slope / (2 * bend), -1, 1) if bend < 0 else np.sign(slope)
        if brief:  # One epoch favours a higher temperature than the whole training does.
            highest = 1 if scores[2] > scores[1] * (1 + _CLEAR_GAIN) else 0
            top = np.clip(top - _BRIEF_EXCESS, -1, highest)
        chosen = round(float(USUAL_TEMPERATURE * _RATIO**top), 3)
        log.info("train: a search has chosen a temperature of %.3g.", chosen)
        return chosen

    def choose_shrinkage(self, decided: Hyperparameters) -> float:
        scores = [self._score(decided._replace(shrinkage=value)).last for value in _SHRINKAGES]
        return _SHRINKAGES[np.argmax(scores)]

    def _score(self, candidate: Hyperparameters, brief: bool = False) -> _Scores:
        """With `brief`, of one epoch in which the learning rate decays all the way."""
        job, key = self._job, compute_digest([candidate, brief])
        if key not in self._scores:
            if not self._scores:  # It marks the candidate's checkpoints as this plan's.
                job.group.leader(self._save)
            job.stop_if_requested()
            self._scores[key] = self._train(candidate, brief, f"{_CANDIDATES}/{key}")
            free_dropped_tables(self._prepared)
            job.group.leader(self._save)
            folder = f"{name_checkpoint_folder(job.plan.stage)}/{_CANDIDATES}"
            job.group.leader(lambda: job.run.discard(folder))
        return _Scores(*self._scores[key])

    def _save(self) -> None:
        write_record(self._job.run, self._job.plan, _SCORES, {"scores": self._scores})

    def _train(self, candidate: Hyperparameters, brief: bool, folder: str) -> _Scores:
        changes = {"train.cooling": "fixed", **({"train.epochs": 1} if brief else {})}
        config = override(self._job.config, changes)
        with self._job.group.together():
            task = build_ranker_task(self._prepared, config, candidate)
        settings = task.settings.model_copy(update={"epochs": min(task.settings.epochs, _EPOCHS)})
        shrinkage = None if brief else task.shrinkage
        task = dataclasses.replace(task, settings=settings, shrinkage=shrinkage)
        phase = Phase("search", folder, reports_epochs=False, saves_each_epoch=False)
        trainer = Trainer(task, self._prepared, self._job, phase)
        trainer.train()
        scores = [epoch.validation or 0 for epoch in trainer.state.history]
        if METHODS[config.method].debiases:
            return _Scores(max(scores), scores[-1])
        assert isinstance(trainer.validator, RankValidator)
        unweighted = trainer.validator.score(trainer.tables.layout.fetch, weighted=False)
        return _Scores(max(scores), unweighted or 0)
