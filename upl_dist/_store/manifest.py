"""What a stage depends on, and the record it leaves when it is complete."""

from collections.abc import Mapping
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel

from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._config.stored import identifying
from upl_dist._method.weights import METHODS
from upl_dist._store.folder import digest
from upl_dist._store.summaries import CalibrationSummary, ModelSummary, PairsSummary, PrepareSummary

FORMAT = 1

Stage = Literal["prepare", "relevance", "pairs", "train", "calibrate"]

Summary = TypeVar("Summary", bound=BaseModel)
ModelStage = Literal["relevance", "train"]

_SETTINGS = {
    "prepare": ("seed", "input.", "split.", "propensity."),
    "relevance": ("seed", "relevance.", "train.warm_start"),
    "pairs": ("seed", "method", "pairs."),
    "train": ("seed", "method", "train."),
}
# These say how to run a stage, not what it should make.
_OPERATIONAL = ("train.threads", "train.checkpoint_seconds", "train.items")


def settings_of(stage: Stage, config: Config) -> dict[str, Any]:
    """The settings that shape a stage's output."""
    return {
        key: value
        for key, value in flatten(identifying(config))
        if key.startswith(_SETTINGS[stage]) and key not in _OPERATIONAL
    }


def upstream_of(stage: Stage, config: Config) -> list[Stage]:
    """The stages whose output a stage reads, earliest first."""
    order: list[Stage] = ["prepare", "relevance", "pairs", "train"]
    earlier = order[: order.index(stage)]
    return [s for s in earlier if s != "relevance" or METHODS[config.method].needs_gamma]


class Plan(BaseModel):
    """Everything that a stage's output follows from."""

    stage: Stage
    settings: dict[str, Any]
    upstream: dict[Stage, str]
    """The digest of each earlier stage's output."""
    sources: Any = None
    """Fingerprints of inputs outside the run."""

    @property
    def identity(self) -> str:
        return digest([self.settings, self.upstream, self.sources])


class Manifest(Plan, Generic[Summary]):
    format: int = FORMAT
    fingerprint: str
    files: dict[str, Mapping[str, Any]]
    """The stamp of each file, by its name within the run."""
    summary: Summary
    seconds: float

    @property
    def digest(self) -> str:
        """Follows the content, so a redone stage with the same output invalidates nothing."""
        return digest(sorted(stamp["hash"] for stamp in self.files.values()))


_KINDS: dict[Stage, type[Manifest[Any]]] = {
    "prepare": Manifest[PrepareSummary],
    "relevance": Manifest[ModelSummary],
    "pairs": Manifest[PairsSummary],
    "train": Manifest[ModelSummary],
    "calibrate": Manifest[CalibrationSummary],
}


def parsed(stage: Stage, record: Any) -> Manifest[Any]:
    return _KINDS[stage].model_validate(record)
