"""What each stage tells the later ones, as the `summary` of its manifest.

These are stored, so a field keeps its name for good. One that an earlier release did not write has
as its default what that release did.
"""

import dataclasses
import math
from typing import Any, Literal

from pydantic import BaseModel, field_serializer

from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.losses import Objective
from upl_dist._method.terms import Period
from upl_dist._store.buckets import Buckets


class RowAccount(BaseModel):
    """What became of the log's rows."""

    read: int
    kept: int
    merged: int
    dropped: dict[str, int]
    """By the reason."""


class PrepareSummary(BaseModel):
    rows: RowAccount
    users: int
    items: int
    clicks: int
    """The held-out ones included."""
    validation_clicks: int
    buckets: Buckets
    period: Period | None = None
    """Of the latest clicks, if the split went by time. The clicks then have their times."""

    @property
    def n_items(self) -> int:
        return self.items

    @property
    def n_clicks(self) -> int:
        """Training clicks only."""
        return self.clicks - self.validation_clicks


class FeaturesSummary(BaseModel):
    logged: int
    """The log's items."""
    matched: int
    """Those of them that the catalogue has."""
    new: int
    """The items that only the catalogue has."""
    features: int
    entries: int
    """How many features the items have in all."""
    columns: dict[str, str]
    """What each was taken for."""
    shown: list[str]
    """Those whose text is kept."""
    title: str | None


class Histogram(BaseModel):
    edges: list[float]
    counts: list[int]


class WeightSummary(BaseModel):
    mean: float
    mean_absolute: float
    quantiles: dict[str, float]
    effective_sample_size: float
    histogram: Histogram


class PairsSummary(BaseModel):
    pairs: int
    negatives: int
    """Draws for each click."""
    weights: WeightSummary
    for_sharing: bool = False
    """Whether they are few because the trainer was to add shared negatives."""
    blocks: ItemBlocks | None = None
    """If set, each j lies in the block of its i, unless that i is hot."""


class Epoch(BaseModel):
    epoch: int
    loss: float
    validation: float | None
    """None if no click was held out."""
    pairs: int
    pairs_per_second: float
    seconds: float | None = None
    exchange_seconds: float | None = None
    """How many of them the average worker spent exchanging rows or waiting."""
    rounds: int
    bytes_per_round: int
    pull: float | None = None
    """Toward the items' features, if there is a catalogue."""

    @property
    def bytes_sent(self) -> int:
        """By one worker, in the whole epoch."""
        return self.rounds * self.bytes_per_round


class Fitted(BaseModel):
    """What it takes to fit a new user to a model."""

    objective: Objective
    mean_user: list[float]

    @field_serializer("objective")
    def _finite(self, objective: Objective) -> dict[str, Any]:
        return {k: v for k, v in dataclasses.asdict(objective).items() if v != -math.inf}


class Terms(BaseModel):
    """The strengths of what `_method.terms` adds to the score."""

    popularity: float = 0
    trend: float = 0
    half_life: float | None = None
    """In days, if the log has times."""
    applied: bool = True
    """If not, they are what a debiaser could have gained."""
    recalls: tuple[float, float] | None = None
    """An estimate of Recall@20 on held-out clicks, without them and with them."""
    direction: list[float] = []
    """The one that carries them in the vectors. Empty if they add nothing."""


class CatalogueUse(FeaturesSummary):
    """A model's items are then the log's, and after them the new ones. Each run is sorted by id."""

    pull: float
    new_item_scale: float
    explained: float
    """The share of the item vectors' variance that their features predict."""


class Judged(BaseModel):
    """How a model differed before it learnt from its held-out clicks."""

    folder: str
    mean_user: list[float]
    terms: Terms | None


class ModelSummary(Fitted):
    """Of the ranker or of the relevance model."""

    folder: str
    config: dict[str, Any]
    """As it was stored. `StoredModel.config` fills in later settings."""
    buckets: Buckets
    ranker: Literal["mf", "mlp"]
    shared_negatives: int = 0
    step: str
    rows_per_step: int | None = None
    """The stored pairs in one step of TensorFlow ops, padding included."""
    workers: int
    items: str = "replicated"
    history: list[Epoch]
    best_epoch: int
    relevance: Fitted | None = None
    """A ranker's relevance model, if its method has one."""
    shift: float | None = None
    """What was added to the logits of a relevance model."""
    calibration: float | None = None
    """The clicks that its θγ predicts, over those of the log."""
    terms: Terms | None = None
    period: Period | None = None
    judged: Judged | None = None
    catalogue: CatalogueUse | None = None

    @property
    def best(self) -> Epoch:
        return self.history[self.best_epoch - 1]


class CalibrationSummary(BaseModel):
    folder: str
    sample: str
    rows: int
    clicks: int
    auc: float
    gain: float
    interval: tuple[float, float]
    strength: float
    applied: bool
    cautions: list[str]
    slope: float = 1
    for_added: list[float] = []
    """An added item's offset is the dot product of this with its vector and a 1."""


class AdditionsSummary(BaseModel):
    folder: str
    items: int
