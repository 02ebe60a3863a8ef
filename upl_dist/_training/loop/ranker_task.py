"""The task of the ranker, with the defaults that depend on the log."""

import dataclasses
import logging
from typing import Literal, NamedTuple

import numpy as np

from upl_dist._config import Config, resolved
from upl_dist._config.schema import TrainSettings
from upl_dist._method import Array
from upl_dist._method.losses import Objective, scale_per_click, tabulate_item_constants
from upl_dist._method.weights import METHODS
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import (
    StoredModel,
)
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.negatives import NegativeSampler
from upl_dist._training.feed.sources import FreshDraws, Resampled, Source, StoredPairs
from upl_dist._training.loop.schedule import LEAST_DECAY, Schedule
from upl_dist._training.loop.task import Task
from upl_dist._training.state.warm_start import (
    open_warm_start,
)

log = logging.getLogger(__name__)


_USUAL_SHRINKAGE = 8.0
_DECAY_PER_PASS = 0.16
_SHAPE = {"dim", "ranker", "hidden", "optimizer"}  # A warm start must agree on these settings.


class Hyperparameters(NamedTuple):
    """What a search or a warm start has decided, of the settings that were left unset."""

    loss: Literal["logistic", "softmax"] | None = None
    temperature: float | None = None
    shrinkage: float | None = None


UNDECIDED = Hyperparameters()


def build_ranker_task(
    prepared: Prepared, config: Config, decided: Hyperparameters = UNDECIDED, workers: int = 1
) -> Task:
    settings, method = config.train, METHODS[config.method]
    shards = StoredPairs(prepared, config.seed)
    shares = bool(resolved.resolve_shared_negatives(config, prepared))
    constants = _tabulate_constants(prepared, config, shares)
    objective, rate = _build_objective(shards, config, constants)
    schedule = Schedule(settings.epochs, settings.patience)
    usual_loss = "softmax" if resolved.uses_softmax(config, prepared) else "logistic"
    if (decided.loss or usual_loss) == "softmax":
        usual = resolved.resolve_usual_temperature(prepared)
        temperature = settings.temperature or decided.temperature or usual
        objective, rate = Objective("softmax", 0, objective.scale, length=temperature**-0.5), 0.05
        if method.debiases and settings.exposure == "score":
            objective = _move_exposure_to_score(objective, prepared.theta)
        schedule = _plan_decay(prepared, settings, objective, shards.manifest.summary.negatives)
    sampler = NegativeSampler(prepared, config) if shares else None
    shrinkage = decided.shrinkage if settings.feature_pull is None else settings.feature_pull
    chooses_shrinkage = shrinkage is None
    if shrinkage is None:  # A pointwise loss learns too slowly to resist any.
        shrinkage = 0 if method.click else _USUAL_SHRINKAGE
    return Task(
        stage="train",
        measure="rank",
        starts_from=open_warm_start(config, "train", settings.model_dump(include=_SHAPE)),
        settings=settings.model_copy(update={"learning_rate": settings.learning_rate or rate}),
        seed=config.seed if settings.seed is None else settings.seed,
        order_seed=config.seed,
        objective=objective,
        item_constants=constants,
        source=_choose_source(prepared, config, workers, shards),
        negative_sampler=sampler,
        sharing=sampler.sharing if sampler else None,
        schedule=schedule,
        reserved=resolved.list_reserved_coordinates(config, bool(prepared.period)),
        shrinkage=shrinkage if config.features.items else None,
        chooses_shrinkage=chooses_shrinkage,
    )


def warn_of_unused_settings(task: Task) -> None:
    if task.objective.loss == "softmax" and task.settings.l2:
        log.warning(
            "train.l2 has no effect on the softmax loss, whose vectors have a fixed length. "
            "Raise train.temperature to fit less closely, or set train.loss=logistic."
        )


def extend_to_all_clicks(task: Task, all_clicks: Prepared, config: Config, workers: int) -> Task:
    """The same with no click held out. No shard has those."""
    return dataclasses.replace(
        task,
        item_constants=_tabulate_constants(all_clicks, config, bool(task.sharing)),
        source=_choose_source(all_clicks, config, workers, shards=None),
        negative_sampler=NegativeSampler(all_clicks, config) if task.sharing else None,
    )


def _tabulate_constants(prepared: Prepared, config: Config, shares: bool) -> Array:
    if shares:
        return prepared.theta.astype(np.float32)[:, None]
    return tabulate_item_constants(METHODS[config.method], prepared.theta)


def _build_objective(
    shards: StoredPairs, config: Config, constants: Array
) -> tuple[Objective, float]:
    """The paper's loss for the method, and the learning rate that suits it."""
    settings, method, prepared = config.train, METHODS[config.method], shards.prepared
    scale, rate, l2 = 1.0, 0.001, 1e-5
    if settings.optimizer == "adagrad":
        typical_weight = shards.manifest.summary.weights.mean_absolute or 1.0
        scale = scale_per_click(constants, prepared.counts) if method.click else 1 / typical_weight
        # A small catalogue overfits within an epoch at the rate that a large one needs.
        rate = min(max(0.02, 0.02 * (prepared.n_items / 1000) ** 0.25), 0.05)
        l2 = 0.003 if method.click else 0.015
    objective = Objective(
        loss=settings.point_loss if method.click else "pairwise",
        l2=l2 if settings.l2 is None else settings.l2,
        scale=scale,
        floor=-settings.beta if method.clipped else Objective.floor,
    )
    return objective, rate


def _move_exposure_to_score(softmax: Objective, theta: Array) -> Objective:
    """A click then weighs 1, and an item that has no θ counts as the least exposed one."""
    least = float(theta.min(initial=1, where=theta > 0))
    return dataclasses.replace(softmax, scale=1.0, exposure_floor=least)


def _plan_decay(
    prepared: Prepared, settings: TrainSettings, objective: Objective, passes: int
) -> Schedule:
    epochs, patience = settings.epochs, settings.patience
    pace = _DECAY_PER_PASS * min(passes, 8)
    if settings.cooling == "fixed" or not prepared.holds_out:
        return Schedule(epochs, patience, max(pace, LEAST_DECAY / epochs))
    # With exposure in the score, more epochs gain the lists little.
    stretch = resolved.resolve_epoch_stretch(prepared, not objective.exposure_floor)
    return Schedule(epochs, patience, pace / stretch, adapts=True)


def _choose_source(
    prepared: Prepared, config: Config, workers: int, shards: StoredPairs | None
) -> Source:
    """The `shards` if they suit the trainer, and otherwise the workers' own draws."""
    stored, settings = prepared.run.completed("pairs").summary, config.train
    negatives = stored.negatives
    # Shards for shared negatives have too few for a loss that shares none.
    if stored.for_sharing and not resolved.resolve_shared_negatives(config, prepared):
        negatives = max(negatives, resolved.resolve_stored_negatives(config, prepared))
    is_sharded, _ = resolved.resolve_sharding(settings, prepared.n_items, workers)
    fits_layout = stored.blocks or settings.steps or not is_sharded
    source: Source
    if shards and negatives == stored.negatives and fits_layout:
        source = shards
    else:
        source = _draw_afresh(prepared, config, negatives)
    if not settings.steps:
        return source
    return Resampled(source, settings.steps, settings.batch, config.seed)


def explain_unused_shards(task: Task) -> str | None:
    if not isinstance(task.source, FreshDraws):
        return None
    return (
        f"The workers draw {task.source.negatives} negatives for each click themselves, as the "
        "shards were written for another loss or item layout."
    )


def _draw_afresh(prepared: Prepared, config: Config, negatives: int) -> FreshDraws:
    gamma = StoredModel(prepared.run, "relevance") if METHODS[config.method].needs_gamma else None
    vectors = to_numpy(gamma.items["vector"]) if gamma else None
    weighting = resolved.build_weighting(
        config, prepared.theta, prepared.counts, prepared.n_users, vectors
    )
    return FreshDraws(prepared, weighting, negatives, config.seed, gamma)
