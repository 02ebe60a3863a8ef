"""What the trainer is asked to fit: the relevance model, or the ranker."""

from dataclasses import dataclass
from typing import Any

from upl_dist._config import Config
from upl_dist._config.schema import TrainSettings
from upl_dist._method import Array
from upl_dist._method.losses import Objective, item_terms
from upl_dist._method.sampling import default_negatives
from upl_dist._method.weights import METHODS
from upl_dist._store.model import ModelStage
from upl_dist._store.prepared import Prepared
from upl_dist._training.sources import FreshDraws, Resampled, Shards, Source


@dataclass(frozen=True)
class Task:
    stage: ModelStage
    settings: TrainSettings
    seed: int
    """Of the starting weights."""
    objective: Objective
    item_terms: Array
    source: Source
    custom_loss: Any = None
    """Stands in for `steps.ops.batch_loss`, for experiments whose model is not one of ours."""


def default_learning_rate(n_items: int) -> float:
    """A small catalogue overfits within an epoch at the rate that a large one needs."""
    return min(max(0.02, 0.02 * (n_items / 1000) ** 0.25), 0.05)


def relevance_task(prepared: Prepared, config: Config) -> Task:
    own, method = config.relevance, METHODS["relmf"]
    fixed = {"ranker": "mf", "optimizer": "adagrad", "steps": None}
    shared = own.model_dump(include={"dim", "learning_rate", "epochs", "patience"})
    terms = item_terms(method, prepared.theta)
    scale = 1.0 if own.loss == "likelihood" else _per_click(terms, prepared)
    negatives = own.negatives or default_negatives(prepared.n_items) // 4
    return Task(
        stage="relevance",
        settings=config.train.model_copy(update=fixed | shared),
        seed=config.seed,
        objective=Objective(own.loss, own.l2, scale, biases=True),
        item_terms=terms,
        source=FreshDraws(prepared, method, negatives, config.seed),
    )


def ranker_task(prepared: Prepared, config: Config) -> Task:
    settings, method = config.train, METHODS[config.method]
    shards = Shards(prepared, config.seed)
    terms = item_terms(method, prepared.theta)
    scale, rate, l2 = 1.0, 0.001, 1e-5
    if settings.optimizer == "adagrad":
        typical = shards.manifest.summary["weights"]["mean_absolute"] or 1.0
        scale = _per_click(terms, prepared) if method.click else 1 / typical
        rate, l2 = default_learning_rate(prepared.n_items), 0.003 if method.click else 0.015
    return Task(
        stage="train",
        settings=settings.model_copy(update={"learning_rate": settings.learning_rate or rate}),
        seed=config.seed if settings.seed is None else settings.seed,
        objective=Objective(
            loss=settings.point_loss if method.click else "pairwise",
            l2=l2 if settings.l2 is None else settings.l2,
            scale=scale,
            floor=-settings.beta if method.clipped else Objective.floor,
        ),
        item_terms=terms,
        source=Resampled(shards, settings.steps, settings.batch) if settings.steps else shards,
    )


def _per_click(terms: Array, prepared: Prepared) -> float:
    """The scale at which the average click weighs 1."""
    return float(prepared.n_clicks / (terms[:, 0] @ prepared.counts))
