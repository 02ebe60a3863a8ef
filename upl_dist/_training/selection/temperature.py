"""The search, in which held-out clicks choose the softmax's temperature.

It trains briefly at each rung of a ladder, and notes the scores, so that it can resume.
"""

import dataclasses
import logging
from collections.abc import Callable

import numpy as np

from upl_dist._config import resolved
from upl_dist._method.weights import METHODS
from upl_dist._store.checkpoints import name_checkpoint_folder, read_record, write_record
from upl_dist._store.prepared import Prepared
from upl_dist._training.loop.job import Job, Phase
from upl_dist._training.loop.ranker_task import (
    Hyperparameters,
    build_ranker_task,
)
from upl_dist._training.loop.schedule import LEAST_DECAY, Schedule
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection.validation import RankValidator
from upl_dist._training.state.tables import free_dropped_tables

log = logging.getLogger(__name__)

_SCORES, _CANDIDATES = "temperatures.json", "search"
_RATIO = 2**0.5  # From one rung to the next. Rung 0 is the usual temperature.
# Where there is little to learn, a low temperature does far more harm than a high one.
_LOWEST, _HIGHEST = -1, 3
_EXCESS = 0.25  # The rungs by which one epoch favours a higher temperature than many do.


def search_temperature(job: Job, prepared: Prepared) -> float | None:
    """None if there is nothing to judge by, or no budget. Every worker must call it."""
    epochs = resolved.resolve_search_epochs(job.config, prepared)
    if not (epochs and prepared.holds_out):
        return None
    # The briefer the trainings, the less they are trusted to lead away from the usual.
    peak = find_peak(_Ladder(job, prepared, epochs).score, highest=min(epochs, _HIGHEST))
    temperature = round(_compute_temperature(prepared, max(peak - _EXCESS / epochs, _LOWEST)), 3)
    log.info("train: a search has chosen a temperature of %.3g.", temperature)
    return temperature


def find_peak(score: Callable[[int], float], highest: int) -> float:
    """Climb from 0 while the next rung scores better, and take the top of a parabola there."""
    middle = 0
    while middle + 1 < highest and score(middle) < score(middle + 1):
        middle += 1
    bend, slope, _ = np.polyfit([-1, 0, 1], [score(middle + step) for step in (-1, 0, 1)], 2)
    return middle + float(np.clip(-slope / (2 * bend), -1, 1) if bend < 0 else np.sign(slope))


def _compute_temperature(prepared: Prepared, rung: float) -> float:
    return float(resolved.resolve_usual_temperature(prepared) * _RATIO**rung)


class _Ladder:
    def __init__(self, job: Job, prepared: Prepared, epochs: int) -> None:
        self._job, self._prepared, self._epochs = job, prepared, epochs
        record = job.group.leader(lambda: read_record(job.run, job.plan, _SCORES))
        self._scores: dict[str, float] = record["scores"] if record else {}
        if self._scores:
            log.info("train: resuming the search after %d of its candidates.", len(self._scores))

    def score(self, rung: int) -> float:
        job, key = self._job, str(rung)
        if key not in self._scores:
            if not self._scores:  # It marks the candidate's checkpoints as this plan's.
                job.group.leader(self._save)
            job.stop_if_requested()
            self._scores[key] = self._train(rung)
            free_dropped_tables(self._prepared)
            job.group.leader(self._save)
            folder = f"{name_checkpoint_folder(job.plan.stage)}/{_CANDIDATES}"
            job.group.leader(lambda: job.run.discard(folder))
        return self._scores[key]

    def _save(self) -> None:
        write_record(self._job.run, self._job.plan, _SCORES, {"scores": self._scores})

    def _train(self, rung: int) -> float:
        """The learning rate decays all the way, however few the epochs."""
        job, prepared = self._job, self._prepared
        candidate = Hyperparameters("softmax", _compute_temperature(prepared, rung))
        with job.group.together():
            task = build_ranker_task(prepared, job.config, candidate, job.group.size)
        schedule = Schedule(self._epochs, pace=LEAST_DECAY / self._epochs)
        task = dataclasses.replace(task, schedule=schedule, shrinkage=None)
        folder = f"{_CANDIDATES}/rung{rung:+}"
        phase = Phase("search", folder, reports_epochs=False, saves_each_epoch=False)
        trainer = Trainer(task, prepared, job, phase)
        trainer.train()
        assert isinstance(trainer.validator, RankValidator)
        weighted = METHODS[job.config.method].debiases
        return trainer.validator.score(trainer.tables.layout.fetch, weighted) or 0
