"""The task of the relevance model, which gives UPL its γ."""

from upl_dist._config import Config, resolved
from upl_dist._method.losses import Objective, scale_per_click, tabulate_item_constants
from upl_dist._method.sampling import Weighting
from upl_dist._method.weights import METHODS
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.sources import FreshDraws
from upl_dist._training.loop.schedule import Schedule
from upl_dist._training.loop.task import Task
from upl_dist._training.state.warm_start import open_warm_start


def build_relevance_task(prepared: Prepared, config: Config) -> Task:
    relevance, method = config.relevance, METHODS["relmf"]
    changes = {"ranker": "mf", "optimizer": "adagrad", "steps": None}
    changes |= relevance.model_dump(include={"dim", "learning_rate"})
    patience = resolved.resolve_relevance_patience(config, prepared)
    constants = tabulate_item_constants(method, prepared.theta)
    scale = 1.0 if relevance.loss == "likelihood" else scale_per_click(constants, prepared.counts)
    negatives = resolved.resolve_relevance_negatives(config, prepared)
    return Task(
        stage="relevance",
        measure="likelihood",
        starts_from=open_warm_start(config, "relevance", {"dim": relevance.dim}),
        settings=config.train.model_copy(update=changes),
        schedule=Schedule(relevance.epochs, patience),
        seed=config.seed,
        order_seed=config.seed,
        objective=Objective(relevance.loss, relevance.l2, scale, biases=True),
        item_constants=constants,
        source=FreshDraws(prepared, Weighting(method, prepared.theta), negatives, config.seed),
    )
