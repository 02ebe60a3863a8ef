"""What each stage reads: which settings, and which earlier stages. Its plan follows from this."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._config.resolved import resolve_shared_negatives
from upl_dist._config.stored import select_identifying
from upl_dist._method.weights import METHODS
from upl_dist._store.manifest import Manifest, Stage

Earlier = Mapping[Stage, Manifest[Any]]


class Reads(NamedTuple):
    """Keys of settings. One that ends in a dot stands for its whole section."""

    shaping: tuple[str, ...]
    """These shape the output, and a change redoes the stage."""
    inherited: tuple[str, ...] = ()
    """So do these of earlier stages, whose own output may not show the change."""
    inherits: Callable[[Config, Earlier], bool] = lambda *_: True
    """Whether the inherited ones are used."""
    resolved: tuple[str, ...] = ()
    """These count by what they come to on the log, which the stage gives as its `sources`."""
    repeated: tuple[str, ...] = ()
    """These are earlier stages', and read to do their work again. Their output shows a change."""
    operational: tuple[str, ...] = ()
    """These say how to run. They may change the output as another seed would, and redo nothing."""


def _is_pointwise(config: Config, _: Earlier) -> bool:
    return METHODS[config.method].click is not None


def _may_draw_more(config: Config, earlier: Earlier) -> bool:
    few = earlier["pairs"].summary.for_sharing
    return bool(few) and not resolve_shared_negatives(config, earlier["prepare"].summary)


_RUNNING = ("train.threads", "train.checkpoint_seconds", "train.items")

READS: dict[Stage, Reads] = {
    "prepare": Reads(shaping=("seed", "input.", "split.", "propensity.")),
    "features": Reads(shaping=("features.",), inherited=("input.item",)),
    "relevance": Reads(
        shaping=("seed", "relevance.", "train.warm_start"),
        operational=(*_RUNNING, "train.step", "train.batch", "train.round_pairs"),
    ),
    "pairs": Reads(
        shaping=("seed", "method", "pairs."),
        inherited=("propensity.exponent",),
        inherits=_is_pointwise,
        resolved=("train.loss", "train.shared_negatives", "train.ranker", "train.optimizer"),
        operational=("train.items",),  # Either layout trains on the shards of either.
    ),
    "train": Reads(
        shaping=("seed", "method", "train."),
        inherited=("pairs.negatives", "pairs.budget"),
        inherits=_may_draw_more,
        resolved=("features.items",),
        repeated=("propensity.", "pairs.balance", "pairs.unclicked_weight"),  # For the refit.
        operational=_RUNNING,
    ),
}


def select_settings(stage: Stage, config: Config) -> dict[str, Any]:
    reads, values = READS[stage], flatten(select_identifying(config))
    return {k: v for k, v in values if k.startswith(reads.shaping) and k not in reads.operational}


def select_inherited(stage: Stage, config: Config, earlier: Earlier) -> dict[str, Any]:
    reads, values = READS[stage], dict(flatten(config.model_dump(mode="json")))
    return {key: values[key] for key in reads.inherited if reads.inherits(config, earlier)}


def list_upstream(stage: Stage, config: Config) -> list[Stage]:
    """The stages whose output a stage reads, earliest first."""
    order = list(READS)
    earlier = order[: order.index(stage)]
    needed = {"relevance": METHODS[config.method].needs_gamma}
    needed["features"] = stage == "train" and bool(config.features.items)
    return [s for s in earlier if needed.get(s, True)]


def name_command(stage: Stage) -> str:
    return "upl prepare" if stage == "features" else f"upl {stage}"
