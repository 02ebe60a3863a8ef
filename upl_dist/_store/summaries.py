"""What each stage tells the later ones, as the `summary` of its manifest.

These are stored, so a field keeps its name for good. One that an earlier release did not write has
as its default what that release did.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, field_serializer

from upl_dist._config.resolved import DefaultLoss, Reserved
from upl_dist._data.weights import WeightScale
from upl_dist._method.biases import Period
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.losses import Objective
from upl_dist._method.repeats import RepeatRanker
from upl_dist._method.score_layers import BiasLayer, NewcomerLayer
from upl_dist._store.buckets import Buckets


class RowAccount(BaseModel):
    """What became of the log's rows."""

    read: int
    kept: int
    merged: int
    dropped: dict[str, int]
    """By the reason."""
    untimed: dict[str, int] = {}
    """The clicks that have no usable time in a log with times, by the reason."""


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
    days: dict[int, int] = {}
    """With a period, the clicks of each of the latest days, which are counted from 1970."""
    hours: dict[int, int] = {}
    """The same for the latest hours."""
    weight_scale: WeightScale | None = None
    id_columns: dict[str, str] = {}
    """The names of the log's user and item columns, if it has a header."""
    titles: list[str] = []
    """The names of the log's columns that describe its items, and whose text is kept."""
    has_targets: bool = False
    keeps_repeats: bool = False
    repeat_share: float = 0
    """Of the latest rows, or without a period of all."""
    repeat_period: Period | None = None
    """The period with the repeats in it, if those are kept."""
    locations: list[str] = []
    """Of the log, if it was given as files. No output may go there."""
    default_loss: DefaultLoss = "softmax"
    """What an unset `train.loss` means, for as long as these clicks are the run's."""

    @property
    def needs_rows(self) -> bool:
        """Whether a model must hold more of the interactions than each user's items."""
        return bool(self.weight_scale) or self.has_targets or self.keeps_repeats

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
    """The shrinkage toward the items' features, if there is a catalogue."""

    @property
    def bytes_sent(self) -> int:
        """By one worker, in the whole epoch."""
        return self.rounds * self.bytes_per_round


def list_scores(history: list[Epoch]) -> list[float]:
    return [epoch.validation for epoch in history if epoch.validation is not None]


class Fitted(BaseModel):
    """What it takes to fit a new user to a model."""

    objective: Objective
    mean_user: list[float]

    @field_serializer("objective")
    def _finite(self, objective: Objective) -> dict[str, Any]:
        return {k: v for k, v in dataclasses.asdict(objective).items() if v != -math.inf}


class NewcomerList(BaseModel):
    """The most clicked items, which users without a click get in place of the average user's."""

    half_life: float | None
    """Of a click, in days. None if clicks never age."""
    recalls: tuple[float, float]
    """Recall@20 on newcomers' held-out clicks, of the average user's list and of this one."""
    direction: list[float] = []
    """The one that carries it in the vectors."""


class BiasStrengths(BaseModel):
    """The strengths of what `_method.biases` adds to the score."""

    popularity: float = 0
    trend: float = 0
    half_life: float | None = None
    """In days, if the log has times."""
    sharpness: float | None = None
    """How far the score foretold held-out clicks, if the strengths were estimated from those."""
    applied: bool = True
    """If not, they are what a debiaser could have gained."""
    recalls: tuple[float, float] | None = None
    """Recall@20 on a sample of held-out clicks, without them and with them."""
    direction: list[float] = []
    """The one that carries them in the vectors. Empty if they add nothing."""
    debias: float | None = None
    """Where the dial stands unless asked otherwise. None without a dial."""
    items_listed: int | None = None
    """In a sample of users' lists, where the next night's dial may hold that number."""
    trend_direction: list[float] = []
    """Format 1 had one for the trend alone, and its dial turned the two apart."""
    newcomers: NewcomerList | None = None

    def assign_axes(self, reserved: Sequence[Reserved], dim: int) -> "BiasStrengths":
        """Each part that is in use takes the coordinate that was reserved for it."""
        identity = np.eye(len(reserved), dim, dim - len(reserved))
        axes = dict(zip(reserved, identity.tolist(), strict=True))
        newcomers = None
        if self.newcomers and "newcomers" in axes:
            newcomers = self.newcomers.model_copy(update={"direction": axes["newcomers"]})
        changes = {
            "direction": axes.get("biases", []) if self.popularity or self.trend else [],
            "trend_direction": [],
            "newcomers": newcomers,
        }
        return self.model_copy(update=changes)

    @property
    def layer(self) -> BiasLayer | None:
        if not self.direction:
            return None
        trend_direction = np.array(self.trend_direction) if self.trend_direction else None
        return BiasLayer(np.array(self.direction), self.debias or 0, trend_direction)

    @property
    def newcomer_layer(self) -> NewcomerLayer | None:
        return NewcomerLayer(np.array(self.newcomers.direction)) if self.newcomers else None


class CatalogueUse(FeaturesSummary):
    """A model's items are then the log's, and after them the new ones. Each run is sorted by id."""

    pull: float
    """The shrinkage toward the features."""
    new_item_scale: float
    explained: float
    """The share of the item vectors' variance that their features predict."""


class RepeatModel(BaseModel):
    """How the items that a user has had are ranked among the others."""

    period: Period | None
    """Of the held-out rows."""
    reference_items: list[int]
    """A user's scores of these give the scale on which repeats are scored."""
    ranker: RepeatRanker
    users: int = 0
    """Those whose held-out rows it was fitted on."""


class ValidationModel(BaseModel):
    """How a model differed before its refit, while it had not learnt from its held-out clicks."""

    folder: str
    mean_user: list[float]
    terms: BiasStrengths | None
    reserved: int = 0
    served_column: str = "vector"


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
    terms: BiasStrengths | None = None
    reserved: int = 0
    """How many of the vectors' last coordinates were not trained, to leave room for the terms."""
    served_column: str = "vector"
    """The column of its items that scores come from."""
    period: Period | None = None
    judged: ValidationModel | None = None
    catalogue: CatalogueUse | None = None
    carried_from: str | None = None
    """The digest of the added items that a warm start has taken over from another run."""
    id_columns: dict[str, str] = {}
    titles: list[str] = []
    has_rows: bool = False
    """Whether it holds the users' interactions, as it does with weights, targets or repeats."""
    weight_scale: WeightScale | None = None
    repeats: RepeatModel | None = None
    user_shapes: list[str] = []
    """Of the user ids that are numbers, as `_store.spellings` has them."""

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


class Segment(BaseModel):
    """Added items that were written together."""

    folder: str
    rows: int


class AdditionsSummary(BaseModel):
    folder: str
    """Of the newest segment."""
    items: int
    """In all segments, with an item that was added again counted once."""
    segments: list[Segment]
    """The oldest first."""
