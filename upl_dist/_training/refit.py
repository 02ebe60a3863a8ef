"""Has a judged model learn from its held-out clicks too, which are often the newest."""

import dataclasses
import logging
import math

from upl_dist._config import Config
from upl_dist._config.resolved import is_cheap_to_train
from upl_dist._method.cooling import Cooling
from upl_dist._store.manifest import Manifest, Plan
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._store.summaries import Judged
from upl_dist._training.cluster.team import Team
from upl_dist._training.outcome import Written, written
from upl_dist._training.state.warm_start import carry_over
from upl_dist._training.task import Task, on_everything
from upl_dist._training.trainer import Trainer
from upl_dist._training.views import Everything

log = logging.getLogger(__name__)

# A large log goes through this last share of its cooling again, in this share of its epochs.
_COOLING_AGAIN, _EPOCHS_AGAIN = 0.6, 0.2


def refitted(
    judged: Written, folder: str, task: Task, run: Run, config: Config, plan: Plan, team: Team
) -> Written:
    """It saves no checkpoint. After a kill, the last of the judged model leads here again."""
    files, summary = judged
    everything = Everything(run, config, team)
    anew = is_cheap_to_train(everything)
    with team.together():
        task = _scheduled(on_everything(task, everything, config), summary.best_epoch, anew)
    if summary.catalogue:
        task = dataclasses.replace(task, pull=summary.catalogue.pull, chooses_pull=False)
    log.info("train: %s with the held-out clicks too.", "starting again" if anew else "going on")
    trainer = Trainer(task, everything, plan, team, trial=True)
    with team.together():
        if not anew:
            draft = Manifest(**dict(plan), fingerprint="", files=files, summary=summary, seconds=0)
            carry_over(StoredModel(run, manifest=draft), task, everything, trainer.tables)
            everything.release()
    trainer.train()
    before = Judged(folder=summary.folder, mean_user=summary.mean_user, terms=summary.terms)
    more, summary = written(
        trainer, summary.model_copy(update={"folder": folder, "judged": before})
    )
    return files | more, summary


def _scheduled(task: Task, best_epoch: int, anew: bool) -> Task:
    settings = task.settings.model_copy(update={"epochs": best_epoch, "patience": 0})
    if anew:
        return dataclasses.replace(task, settings=settings, cooling=task.cooling.again())
    assert settings.learning_rate is not None
    epochs, cooled = math.ceil(best_epoch * _EPOCHS_AGAIN), task.cooling.after(best_epoch)
    rate = settings.learning_rate * math.exp(-cooled * (1 - _COOLING_AGAIN))
    settings = settings.model_copy(
        update={"epochs": epochs, "learning_rate": rate, "warm_start": None}
    )
    cooling = Cooling(cooled * _COOLING_AGAIN / epochs)
    return dataclasses.replace(task, settings=settings, cooling=cooling)
