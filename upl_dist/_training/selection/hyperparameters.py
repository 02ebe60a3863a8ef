"""Decides the settings that were left unset: by the search, or as a warm start's model had them."""

from upl_dist._config import Config, resolved
from upl_dist._store.checkpoints import read_record, write_record
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.ranker_task import UNDECIDED, Hyperparameters
from upl_dist._training.selection.temperature import search_temperature

_DECIDED = "loss.json"


def choose_hyperparameters(job: Job, prepared: Prepared) -> Hyperparameters:
    """A resumed stage keeps its choice. Every worker must call it."""
    run, plan, group, config = job.run, job.plan, job.group, job.config
    if record := group.leader(lambda: read_record(run, plan, _DECIDED)):
        return Hyperparameters(*map(record.get, ("loss", "temperature", "pull")))
    decided = UNDECIDED
    if config.train.warm_start:
        decided = Hyperparameters(*group.leader(lambda: _inherit(config, prepared)))
    elif resolved.uses_softmax(config, prepared) and not config.train.temperature:
        decided = Hyperparameters(temperature=search_temperature(job, prepared))
    temperature = decided.temperature or resolved.resolve_usual_temperature(prepared)
    record = {"loss": decided.loss, "temperature": temperature, "pull": decided.shrinkage}
    group.leader(lambda: write_record(run, plan, _DECIDED, record))
    return decided


def _inherit(config: Config, prepared: Prepared) -> Hyperparameters:
    assert config.train.warm_start
    earlier = Run.open(config.train.warm_start).completed("train").summary
    length = earlier.objective.length
    keeps_loss = not config.train.loss and resolved.resolve_shared_negatives(config, prepared)
    return Hyperparameters(
        loss=("softmax" if length else "logistic") if keeps_loss else None,
        temperature=round(length**-2, 9) if length else None,
        shrinkage=earlier.catalogue.pull if earlier.catalogue else None,
    )
