"""The task of the ranker, with the defaults that depend on the log."""

import dataclasses
import logging
from typing import Literal, NamedTuple

import numpy as np

from upl_dist._config import Config, resolved
from upl_dist._config.schema import TrainSettings
from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.losses import Objective, scale_per_click, tabulate_item_constants
from upl_dist._method.weights import METHODS
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import (
    StoredModel,
)
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.negatives import NegativeSampler
from upl_dist._training.feed.sources import FreshDraws, Resampled, Source, StoredPairs
from upl_dist._training.loop.learning_rate import LEAST_DECAY, AdaptiveDecay, LearningRateDecay
from upl_dist._training.loop.task import Task
from upl_dist._training.state.warm_start import (
    open_warm_start,
)

log = logging.getLogger(__name__)


USUAL_TEMPERATURE = 0.14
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
    prepared: Prepared, config: Config, decided: Hyperparameters = UNDECIDED
) -> Task:
    settings, method = config.train, METHODS[config.method]
    shards = StoredPairs(prepared, config.seed)
    shares = bool(resolved.resolve_shared_negatives(config, prepared))
    constants = _tabulate_constants(prepared, config, shares)
    objective, rate = _build_objective(shards, config, constants)
    decay = LearningRateDecay()
    usual_loss = "softmax" if resolved.uses_softmax(config, prepared) else "logistic"
    if (decided.loss or usual_loss) == "softmax":
        temperature = settings.temperature or decided.temperature or USUAL_TEMPERATURE
        objective, rate = Objective("softmax", 0, objective.scale, length=temperature**-0.5), 0.05
        if method.debiases and settings.exposure == "score":
            objective = _move_exposure_to_score(objective, prepared.theta)
        decay = _plan_decay(prepared, settings, objective, shards.manifest.summary.negatives)
    source = shards if shares else _top_up(shards, config)
    # Resampling loads fresh pieces whole, with a j from anywhere.
    blocks = shards.manifest.summary.blocks if source is shards or not settings.steps else None
    sampler = NegativeSampler(prepared, config) if shares else None
    shrinkage = decided.shrinkage if settings.feature_pull is None else settings.feature_pull
    chooses_shrinkage = shrinkage is None and not resolved.is_cheap_to_train(prepared)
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
        source=_resample_if_set(source, config),
        blocks=blocks,
        negative_sampler=sampler,
        sharing=sampler.sharing if sampler else None,
        decay=decay,
        shrinkage=shrinkage if config.features.items else None,
        chooses_shrinkage=chooses_shrinkage,
    )


def warn_of_unused_settings(task: Task) -> None:
    if task.objective.loss == "softmax" and task.settings.l2:
        log.warning(
            "train.l2 has no effect on the softmax loss, whose vectors have a fixed length. "
            "Raise train.temperature to fit less closely, or set train.loss=logistic."
        )


def extend_to_all_clicks(task: Task, all_clicks: Prepared, config: Config) -> Task:
    """The same with no click held out. No shard has those, so the workers draw all the pairs."""
    negatives = all_clicks.run.completed("pairs").summary.negatives
    if not task.sharing:
        negatives = max(negatives, resolved.resolve_stored_negatives(config, all_clicks))
    return dataclasses.replace(
        task,
        item_constants=_tabulate_constants(all_clicks, config, bool(task.sharing)),
        source=_resample_if_set(_draw_afresh(all_clicks, config, negatives), config),
        blocks=None if config.train.steps else ItemBlocks.of(all_clicks.counts, config.seed),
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
) -> LearningRateDecay:
    pace = _DECAY_PER_PASS * min(passes, 8)
    if settings.cooling == "fixed" or not prepared.holds_out:
        return LearningRateDecay(max(pace, LEAST_DECAY / settings.epochs))
    if objective.exposure_floor and not resolved.is_cheap_to_train(prepared):
        return AdaptiveDecay(pace, settings.epochs)  # More epochs gain its lists next to nothing.
    return AdaptiveDecay(pace / resolved.resolve_epoch_stretch(prepared), settings.epochs)


def _top_up(shards: StoredPairs, config: Config) -> Source:
    """Shards that were written for shared negatives are too few to train on alone."""
    prepared, summary = shards.prepared, shards.manifest.summary
    wanted = resolved.resolve_stored_negatives(config, prepared)
    if not summary.for_sharing or (more := wanted - summary.negatives) <= 0:
        return shards
    log.info(
        "train: no negatives are shared, so each epoch draws %d more for each click. "
        "`upl pairs` with these settings would store them.",
        more,
    )
    return _draw_afresh(prepared, config, more, shards)


def _draw_afresh(
    prepared: Prepared, config: Config, negatives: int, among: StoredPairs | None = None
) -> FreshDraws:
    gamma = StoredModel(prepared.run, "relevance") if METHODS[config.method].needs_gamma else None
    vectors = to_numpy(gamma.items["vector"]) if gamma else None
    weighting = resolved.build_weighting(
        config, prepared.theta, prepared.counts, prepared.n_users, vectors
    )
    return FreshDraws(prepared, weighting, negatives, config.seed, gamma, among)


def _resample_if_set(source: Source, config: Config) -> Source:
    steps = config.train.steps
    return Resampled(source, steps, config.train.batch, config.seed) if steps else source
