"""What a stage depends on, and the record it leaves when it is complete."""

import time
from collections.abc import Mapping
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from upl_dist._store.folder import compute_digest
from upl_dist._store.summaries import (
    AdditionsSummary,
    CalibrationSummary,
    FeaturesSummary,
    ModelSummary,
    PairsSummary,
    PrepareSummary,
)
from upl_dist._store.upgrade import upgrade_manifest

FORMAT = 2

Stage = Literal["prepare", "features", "relevance", "pairs", "train", "calibrate", "additions"]

Summary = TypeVar("Summary", bound=BaseModel)
ModelStage = Literal["relevance", "train"]


class Plan(BaseModel):
    """Everything that a stage's output follows from."""

    stage: Stage
    settings: dict[str, Any]
    upstream: dict[Stage, str]
    """The digest of each earlier stage's output."""
    sources: Any = None
    """Fingerprints of inputs outside the run."""
    inherited: dict[str, Any] | None = None
    """The settings of earlier stages that it reads. None where a release did not record them."""

    @property
    def identity(self) -> str:
        return compute_digest([self.settings, self.upstream, self.sources])

    @property
    def mark(self) -> dict[str, Any]:
        """Stored with whatever is made from this plan, for `made` to recognise."""
        return {"fingerprint": self.identity, "inherited": self.inherited}

    def made(self, record: Mapping[str, Any]) -> bool:
        same = record.get("fingerprint") == self.identity
        return same and record.get("inherited") in (None, self.inherited)


class Manifest(Plan, Generic[Summary]):
    format: int = FORMAT
    fingerprint: str
    files: dict[str, Mapping[str, Any]]
    """The stamp of each file, by its name within the run."""
    summary: Summary
    seconds: float
    layers: dict[Stage, dict[str, Any]] = Field(default_factory=dict)
    """The manifests of what was published in one step with this model, to lie on top of it."""
    retired: list[str] = Field(default_factory=list)
    """Folders that only readers of the model before this one need."""
    published_at: str | None = None
    """Of a model, in ISO 8601. Earlier releases did not record it."""
    scoring: str | None = None
    """The digest of what shapes a model's scores and is in none of its files, such as its dial."""

    @property
    def folders(self) -> set[str]:
        return {name.rpartition("/")[0] for name in self.files}

    @property
    def digest(self) -> str:
        """Follows the content, so a redone stage with the same output invalidates nothing."""
        hashes = sorted(stamp["hash"] for stamp in self.files.values())
        return compute_digest([*hashes, self.scoring] if self.scoring else hashes)


def build_manifest(
    plan: Plan, files: Mapping[str, Any], summary: Summary, started: float
) -> Manifest[Summary]:
    """`started` is when the stage began, by `time.monotonic`."""
    record = plan.model_dump() | {
        "fingerprint": plan.identity,
        "files": dict(sorted(files.items())),
        "summary": summary,
        "seconds": round(time.monotonic() - started, 3),
    }
    return _KINDS[plan.stage].model_validate(record)


_KINDS: dict[Stage, type[Manifest[Any]]] = {
    "prepare": Manifest[PrepareSummary],
    "features": Manifest[FeaturesSummary],
    "additions": Manifest[AdditionsSummary],
    "relevance": Manifest[ModelSummary],
    "pairs": Manifest[PairsSummary],
    "train": Manifest[ModelSummary],
    "calibrate": Manifest[CalibrationSummary],
}


def parse_manifest(stage: Stage, record: Any) -> Manifest[Any]:
    return _KINDS[stage].model_validate(upgrade_manifest(stage, record))
