"""What the trainer is asked to fit: the relevance model, or the ranker."""

import dataclasses
import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from upl_dist._config import Config, resolved
from upl_dist._config.schema import TrainSettings
from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.cooling import LEAST, AdaptiveCooling, Cooling
from upl_dist._method.losses import Objective, item_terms
from upl_dist._method.sampling import Weighting
from upl_dist._method.shared import Proposal
from upl_dist._method.weights import METHODS
from upl_dist._store.arrays import to_numpy
from upl_dist._store.manifest import ModelStage
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.feed.negatives import NegativeSampler, Sharing, Work
from upl_dist._training.feed.sources import FreshDraws, Resampled, Source, StoredPairs

log = logging.getLogger(__name__)

# A vector of fixed length can only turn. At this many radians for each unit of the learning rate,
# the rates that suit the logistic loss suit the softmax too.
_TURN = 48
_COOLING_PER_PASS = 0.16
USUAL_TEMPERATURE = 0.14
USUAL_PULL = 8.0


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What tables and steps need to know."""

    settings: TrainSettings
    objective: Objective
    item_terms: Array
    """A row for each item. With shared negatives it is θ alone."""
    sharing: Sharing | None = None
    custom_loss: Any = None
    """Stands in for `steps.ops_stored.batch_loss`, in experiments on a model that is not ours."""

    @property
    def shared_negatives(self) -> int:
        return self.sharing.negatives if self.sharing else 0

    @property
    def n_items(self) -> int:
        return len(self.item_terms)


@dataclass(frozen=True, kw_only=True)
class Task(Recipe):
    stage: ModelStage
    seed: int
    """Of the starting weights."""
    order_seed: int
    source: Source
    blocks: ItemBlocks | None
    """Set if every pair lies within one of these, or can be drawn so."""
    negative_sampler: NegativeSampler | None = None
    cooling: Cooling = dataclasses.field(default_factory=Cooling)
    """Of the step size, with shared negatives."""
    pull: float | None = None
    """Of the items toward what their features predict. None without a catalogue."""
    chooses_pull: bool = False
    """Whether held-out clicks may lower it after the first epoch, for want of a trial."""

    def work(self, chunk: Chunk, epoch: int, proposal: Proposal | None) -> Work:
        """`proposal` draws the shared negatives, if there are any."""
        if not (self.negative_sampler and proposal):
            return chunk.pairs, None
        rate = self.rate(epoch + chunk.when)
        return chunk.pairs, partial(self.negative_sampler.draw, chunk, epoch, rate, proposal)

    def rate(self, epochs: float) -> float:
        """The step size so far into training."""
        assert self.settings.learning_rate is not None
        rate = self.settings.learning_rate * math.exp(-self.cooling.after(epochs))
        if self.objective.length:
            return rate * _TURN * self.objective.length / math.sqrt(self.settings.dim)
        return rate


def default_learning_rate(n_items: int) -> float:
    """A small catalogue overfits within an epoch at the rate that a large one needs."""
    return min(max(0.02, 0.02 * (n_items / 1000) ** 0.25), 0.05)


def relevance_task(prepared: Prepared, config: Config) -> Task:
    own, method = config.relevance, METHODS["relmf"]
    fixed = {"ranker": "mf", "optimizer": "adagrad", "steps": None}
    shared = own.model_dump(include={"dim", "learning_rate", "epochs"})
    shared["patience"] = resolved.relevance_patience(config, prepared)
    terms = item_terms(method, prepared.theta)
    scale = 1.0 if own.loss == "likelihood" else _per_click(terms, prepared)
    negatives = resolved.relevance_negatives(config, prepared)
    return Task(
        stage="relevance",
        settings=config.train.model_copy(update=fixed | shared),
        seed=config.seed,
        order_seed=config.seed,
        blocks=ItemBlocks.of(prepared.counts, config.seed),
        objective=Objective(own.loss, own.l2, scale, biases=True),
        item_terms=terms,
        source=FreshDraws(prepared, Weighting(method, prepared.theta), negatives, config.seed),
    )


def ranker_task(
    prepared: Prepared,
    config: Config,
    logistic: bool = False,
    temperature: float | None = None,
    pull: float | None = None,
) -> Task:
    """`logistic` overrules a default of softmax. The next two stand in for settings not set."""
    settings, method = config.train, METHODS[config.method]
    shards, shared = StoredPairs(prepared, config.seed), resolved.shared_negatives(config, prepared)
    terms = prepared.theta.astype("f")[:, None] if shared else item_terms(method, prepared.theta)
    scale, rate, l2 = 1.0, 0.001, 1e-5
    if settings.optimizer == "adagrad":
        typical = shards.manifest.summary.weights.mean_absolute or 1.0
        scale = _per_click(terms, prepared) if method.click else 1 / typical
        rate, l2 = default_learning_rate(prepared.n_items), 0.003 if method.click else 0.015
    objective = Objective(
        loss=settings.point_loss if method.click else "pairwise",
        l2=l2 if settings.l2 is None else settings.l2,
        scale=scale,
        floor=-settings.beta if method.clipped else Objective.floor,
    )
    cooling = Cooling()
    if resolved.uses_softmax(config, prepared) and not logistic:
        temperature = settings.temperature or temperature or USUAL_TEMPERATURE
        rate, objective = 0.05, Objective("softmax", 0, scale, length=temperature**-0.5)
        cooling = _cooling(prepared, settings, shards.manifest.summary.negatives)
    source = shards if shared else _topped_up(shards, config)
    # Resampling loads fresh pieces whole, with a j from anywhere.
    blocks = shards.manifest.summary.blocks if source is shards or not settings.steps else None
    if settings.steps:
        source = Resampled(source, settings.steps, settings.batch, config.seed)
    usual = 0 if method.click else USUAL_PULL  # A pointwise loss learns too slowly to resist it.
    given = [own for own in (settings.feature_pull, pull) if own is not None]
    pull = next(iter(given), usual)
    sampler = NegativeSampler(prepared, config) if shared else None
    return Task(
        stage="train",
        settings=settings.model_copy(update={"learning_rate": settings.learning_rate or rate}),
        seed=config.seed if settings.seed is None else settings.seed,
        order_seed=config.seed,
        objective=objective,
        item_terms=terms,
        source=source,
        blocks=blocks,
        negative_sampler=sampler,
        sharing=sampler.sharing if sampler else None,
        cooling=cooling,
        pull=pull if config.features.items else None,
        chooses_pull=not given and not resolved.is_cheap_to_train(prepared),
    )


def _cooling(prepared: Prepared, settings: TrainSettings, passes: int) -> Cooling:
    pace = _COOLING_PER_PASS * min(passes, 8)
    if settings.cooling == "fixed" or not prepared.holds_out:
        return Cooling(max(pace, LEAST / settings.epochs))
    return AdaptiveCooling(pace / resolved.affordable_stretch(prepared), settings.epochs)


def _topped_up(shards: StoredPairs, config: Config) -> Source:
    """Shards that were written for shared negatives are too few to train on alone."""
    prepared, summary = shards.prepared, shards.manifest.summary
    wanted = resolved.stored_negatives(config, prepared)
    if not summary.for_sharing or (more := wanted - summary.negatives) <= 0:
        return shards
    log.info(
        "train: no negatives are shared, so each epoch draws %d more for each click. "
        "`upl pairs` with these settings would store them.",
        more,
    )
    return _fresh(prepared, config, more, config.seed, shards)


def _fresh(
    prepared: Prepared, config: Config, negatives: int, seed: int, among: StoredPairs | None = None
) -> FreshDraws:
    gamma = StoredModel(prepared.run, "relevance") if METHODS[config.method].needs_gamma else None
    vectors = to_numpy(gamma.items["vector"]) if gamma else None
    weighting = resolved.weighting_of(
        config, prepared.theta, prepared.counts, prepared.n_users, vectors
    )
    return FreshDraws(prepared, weighting, negatives, seed, gamma, among)


def on_everything(task: Task, everything: Prepared, config: Config) -> Task:
    """The same with no click held out. No shard has those, so the workers draw all the pairs."""
    settings, theta = task.settings, everything.theta
    negatives = everything.run.completed("pairs").summary.negatives
    if not task.sharing:
        negatives = max(negatives, resolved.stored_negatives(config, everything))
    source: Source = _fresh(everything, config, negatives, config.seed)
    if settings.steps:
        source = Resampled(source, settings.steps, settings.batch, config.seed)
    method = METHODS[config.method]
    return dataclasses.replace(
        task,
        item_terms=theta.astype("f")[:, None] if task.sharing else item_terms(method, theta),
        source=source,
        blocks=None if settings.steps else ItemBlocks.of(everything.counts, config.seed),
        negative_sampler=NegativeSampler(everything, config) if task.sharing else None,
    )


def _per_click(terms: Array, prepared: Prepared) -> float:
    """The scale at which the average click weighs 1."""
    return float(prepared.n_clicks / (terms[:, 0] @ prepared.counts))
