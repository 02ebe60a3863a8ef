"""Every setting, with its type, range, default and meaning."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from upl_dist._base.locations import make_absolute
from upl_dist._config.features import FeatureSettings
from upl_dist._config.input import InputSettings
from upl_dist._config.section import Section
from upl_dist._method.weights import METHODS

# Later stages may start in another working directory.
Location = Annotated[str, BeforeValidator(make_absolute)]
Strength = Annotated[float, Field(ge=-100, le=100)] | Literal["auto"] | None


class SplitSettings(Section):
    validation: float = Field(default=0.05, ge=0, lt=1)
    """The share of clicks held out for early stopping and evaluation. 0 holds out none."""
    by: Literal["auto", "random", "time"] = "auto"
    """`time` holds out the latest clicks, `random` any. `auto` is `time` where times allow."""
    buckets: int | None = Field(default=None, ge=1, le=16_384)
    """How many buckets the users are split into. Unset: one per 100,000 clicks, at least 16."""
    trust_times: bool = False
    """Use every time, even stray ones, restamped ones and those of a few dominant users."""

    @property
    def needs_time(self) -> bool | None:
        """None: the log's times are used if they can be."""
        return None if self.by == "auto" else self.by == "time"


class PropensitySettings(Section):
    exponent: float = Field(default=0.5, ge=0)
    """θ = (clicks / most clicks) ^ exponent, unless a file or impressions are given."""
    file: Location | None = None
    """Your own propensities: a table with the columns item and theta, in (0, 1]."""
    impressions: Location | None = None
    """A log of what was shown. θ is then the share of its users who were shown the item."""
    floor: float = Field(default=0.0, ge=0, le=1)
    """Raise every θ to at least this. It trades bias for variance."""

    @model_validator(mode="after")
    def _one_source(self) -> "PropensitySettings":
        if self.file and self.impressions:
            raise ValueError("set propensity.file or propensity.impressions, not both")
        return self


class RelevanceSettings(Section):
    loss: Literal["likelihood", "squared", "log"] = "likelihood"
    """`likelihood` fits click ~ Bernoulli(θγ); `squared` and `log` are Rel-MF's two losses."""
    dim: int = Field(default=32, ge=3, le=4096)
    """The number of factors in a vector, two biases included."""
    learning_rate: float = Field(default=0.1, gt=0)
    """The step size of row-wise Adagrad."""
    l2: float = Field(default=0.01, ge=0)
    """L2 regularisation of the rows that an example touches."""
    negatives: int | None = Field(default=None, ge=1)
    """Fresh draws for each click in an epoch. Unset: from 2 to 25, by the log's size."""
    epochs: int = Field(default=20, ge=1)
    """The most epochs."""
    patience: int = Field(default=2, ge=0)
    """Stop after this many epochs that gain under 0.1% in held-out likelihood. 0: never."""


class PairsSettings(Section):
    negatives: int | None = Field(default=None, ge=1)
    """Negatives stored per click. Unset: 20 to 100 by the catalogue; with shared ones, 2."""
    budget: int = Field(default=10_000_000_000, ge=1)
    """The most pairs that a run may store, at 16 bytes each."""
    explain: bool = False
    """Also store theta_i, theta_j and gamma_j with each pair."""
    unclicked_weight: float = Field(default=1.0, gt=0)
    """`wmf` only: the weight w of a cell without a click."""
    balance: bool = False
    """Pointwise methods only: give clicks and non-clicks equal mass."""


class TrainSettings(Section):
    ranker: Literal["mf", "mlp"] = "mf"
    """`mf` scores by dot product; `mlp` adds a hidden layer over both vectors."""
    dim: int = Field(default=64, ge=1, le=4096)
    """The number of factors in a vector."""
    hidden: int = Field(default=32, ge=1, le=4096)
    """`mlp` only: the width of the hidden layer."""
    loss: Literal["logistic", "softmax"] | None = None
    """The paper's `logistic` loss, or a sampled `softmax` on cosines. Unset: that, if it can."""
    exposure: Literal["score", "weight"] = "score"
    """`upl`'s softmax has log θ in the `score`, or the paper's 1/θ in the `weight`."""
    shared_negatives: int | None = Field(default=None, ge=0, le=65_536)
    """How many negatives each batch shares; 0 is off. Unset: 32 to 256; `logistic`, 0."""
    temperature: float | None = Field(default=None, ge=0.04, le=10)
    """`softmax` only: a score is a cosine over this. Lower fits closer. Unset: by a search."""
    popularity: Strength = None
    """The score adds this times log(clicks), or as `auto` finds. Unset: by the method."""
    trend: Strength = None
    """The same for the log of how recent an item's clicks are. It needs a split by time."""
    half_life: float | None = Field(default=None, gt=0)
    """The days in which a click loses half its weight in the trend. Unset: chosen by the run."""
    debias: Annotated[float, Field(ge=0, le=1)] | Literal["auto", "off"] = "auto"
    """`upl`: 0 for most clicks, 1 for relevance. `auto` keeps about 95% of recall; `off`: none."""
    feature_pull: float | None = Field(default=None, ge=0)
    """Shrinkage toward an item's features: the clicks that they count for. Unset: 8, 2 or 0."""
    new_item_scale: float | None = Field(default=None, gt=0, le=100)
    """Lengthens the vectors of items without clicks. Unset: as far as held-out clicks allow."""
    refit: bool = True
    """Once the model has been validated, go on to learn from the held-out clicks too."""
    optimizer: Literal["adagrad", "adam"] = "adagrad"
    """Row-wise `adagrad`, or the paper's `adam`, which updates and penalises whole tables."""
    learning_rate: float | None = Field(default=None, gt=0)
    """The step size. Unset: 0.02 to 0.05 by the catalogue's size; `softmax`, 0.05; Adam, 0.001."""
    l2: float | None = Field(default=None, ge=0)
    """L2 regularisation; none in `softmax`. Unset: 0.015; pointwise 0.003; Adam 1e-5."""
    point_loss: Literal["squared", "log"] = "squared"
    """Pointwise methods only: the loss of one cell, `squared` or `log`."""
    beta: float = Field(default=0.0, ge=0)
    """`ubpr` only: a pair's loss is held above minus this."""
    epochs: int = Field(default=30, ge=1)
    """The most passes over the pairs."""
    patience: int = Field(default=3, ge=0)
    """Stop after this many epochs that gain under 0.1%, or once the rate has decayed. 0: never."""
    cooling: Literal["adaptive", "fixed"] = "adaptive"
    """`softmax`'s learning-rate decay: `adaptive` is slower while that gains; `fixed`, 7 epochs."""
    steps: int | None = Field(default=None, ge=1)
    """Make an epoch this many batches, drawn with replacement, instead of one pass."""
    seed: int | None = Field(default=None, ge=0)
    """The seed of the starting weights alone. Unset: `seed`."""
    warm_start: Location | None = None
    """An earlier run, or a pointer, whose vectors both models carry over by id."""
    step: Literal["auto", "fused", "ops"] = "auto"
    """The `fused` C++ op or TensorFlow's `ops`. `auto` takes the fused op wherever it applies."""
    items: Literal["auto", "replicated", "sharded"] = "auto"
    """`replicated` on each worker, or `sharded`. `auto` shards from 524,288 items or 512 MB."""
    batch: int = Field(default=1024, ge=1)
    """Stored pairs in a step of TensorFlow ops. With Adagrad, a small log gets fewer."""
    threads: int | None = Field(default=None, ge=1, le=1024)
    """Threads of each worker. Unset: its share of the cores, up to 8. Only 1 is reproducible."""
    round_pairs: int | None = Field(default=None, ge=1)
    """Stored pairs that a worker trains on between exchanges. Unset: by the catalogue's size."""
    checkpoint_seconds: float = Field(default=300, ge=0)
    """Checkpoint this often within an epoch, as well as at its end."""

    @field_validator("debias", mode="before")
    @classmethod
    def _read_off(cls, value: object) -> object:
        """YAML reads a bare `off` as false, which would otherwise count as 0."""
        return "off" if value is False else value


class CalibrationSettings(Section):
    sample: Location | None = None
    """A log of items shown at random, clicked or not, to calibrate the trained model on."""


class EvaluationSettings(Section):
    k: list[int] = Field(default=[5, 10, 20], min_length=1)
    """The list lengths of the whole-catalogue metrics. Coverage uses the longest."""
    max_users: int = Field(default=100_000, ge=1)
    """Evaluate on a fixed sample of about this many users when there are more."""
    cold_user_clicks: int = Field(default=6, ge=1)
    """A user with fewer training clicks is cold."""
    rare_item_clicks: int = Field(default=100, ge=1)
    """An item with fewer training clicks is rare."""

    @field_validator("k")
    @classmethod
    def _ascending(cls, lengths: list[int]) -> list[int]:
        if not 1 <= min(lengths) <= max(lengths) < 2**31:
            raise ValueError("every length must be 1 or more, and less than 2**31")
        return sorted(set(lengths))


class PromotionSettings(Section):
    min_baseline_ratio: float = Field(default=0.9, ge=0)
    """Fail if held-out recall is clearly under a baseline's, and under this share of it."""
    min_clicks_ratio: float = Field(default=0.95, ge=0)
    """The fewest clicks that the log may have, as a share of the current run's."""
    max_missing_days: int = Field(default=0, ge=0)
    """How many days may have under half of the clicks that the current run has for them."""
    min_new_clicks: int = Field(default=1, ge=0)
    """The fewest clicks that must be new since the current run, unless a setting is."""
    min_last_day_ratio: float = Field(default=0.25, ge=0)
    """The fewest clicks in the log's last 24 hours, as a share of a quiet such day's."""
    min_clicks_kept: float = Field(default=0.75, ge=0, le=1)
    """The least share of the current run's (user, item) clicks that the log must still have."""
    min_coverage_ratio: float = Field(default=0.5, ge=0)
    """The fewest distinct items in the lists, as a share of the current run's."""
    min_overlap: float = Field(default=0.2, ge=0, le=1)
    """The least share of the lists that stays, over that of the lately popular items."""
    max_flood_share: float = Field(default=0.2, ge=0, le=1)
    """The largest share of the lists that may hold an item with next to no clicks."""
    min_recall_ratio: float = Field(default=0.9, ge=0)
    """Fail if held-out recall is clearly under the current run's, and under this share of it."""
    min_long_run_ratio: float = Field(default=0.8, ge=0)
    """The least recall and size of the log, as shares of those of the better recent nights."""


class Config(Section):
    """All the settings of a run. It is immutable, and refuses an unknown key or a bad value.

    Its arguments are `method`, `seed` and the sections of settings, each of which may be a dict:
    `Config(method="bpr", train={"dim": 32})`. docs/settings.md lists every key.
    """

    method: str = "upl"
    """`upl`, `bpr`, `ubpr`, `ubpr_nclip`, `wmf`, `relmf` or `mfdu`."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Seeds the split, the draws, the order of shards and the starting weights."""
    input: InputSettings = InputSettings()
    split: SplitSettings = SplitSettings()
    propensity: PropensitySettings = PropensitySettings()
    features: FeatureSettings = FeatureSettings()
    relevance: RelevanceSettings = RelevanceSettings()
    pairs: PairsSettings = PairsSettings()
    train: TrainSettings = TrainSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    promotion: PromotionSettings = PromotionSettings()

    @field_validator("method")
    @classmethod
    def _known_method(cls, name: str) -> str:
        if name.lower() not in METHODS:
            raise ValueError(f"choose one of {', '.join(METHODS)}")
        return name.lower()

    @model_validator(mode="after")
    def _can_calibrate_if_asked(self) -> "Config":
        if self.calibration.sample and self.train.ranker != "mf":
            raise ValueError("calibration.sample needs dot-product scores, and so train.ranker=mf")
        return self

    @model_validator(mode="after")
    def _can_weigh_clicks_if_asked(self) -> "Config":
        if self.input.has_weights and not METHODS[self.method].click_weight:
            raise ValueError(
                f"input.event_weights and input.weight_column do not work with "
                f"method={self.method}. They need method upl or bpr"
            )
        return self

    @model_validator(mode="after")
    def _can_keep_repeats_if_asked(self) -> "Config":
        if self.input.repeats == "keep" and not self.split.validation:
            raise ValueError(
                "input.repeats=keep does not work with split.validation=0, as it learns from "
                "held-out rows how to rank repeats"
            )
        return self

    @model_validator(mode="after")
    def _can_add_biases_if_asked(self) -> "Config":
        if (self.train.popularity or self.train.trend) and self.train.ranker != "mf":
            raise ValueError("train.popularity and train.trend need train.ranker=mf")
        return self

    @model_validator(mode="after")
    def _has_a_dial_if_asked(self) -> "Config":
        if not isinstance(self.train.debias, str) and (obstacle := find_obstacle_to_dial(self)):
            raise ValueError(
                f"train.debias does not work with {obstacle}. It needs method upl and ranker mf"
            )
        return self

    @model_validator(mode="after")
    def _can_use_features_if_asked(self) -> "Config":
        if self.features.items and self.train.ranker != "mf":
            raise ValueError("features.items does not work with train.ranker=mlp. It needs mf")
        return self

    @model_validator(mode="after")
    def _can_shard_if_asked(self) -> "Config":
        if self.train.items == "sharded" and self.train.optimizer == "adam":
            raise ValueError(
                "train.items=sharded does not work with train.optimizer=adam, which updates every "
                "item at each step. It needs Adagrad"
            )
        return self

    @model_validator(mode="after")
    def _allows_shared_negatives_if_asked(self) -> "Config":
        train, obstacle = self.train, find_obstacle_to_shared_negatives(self)
        if train.loss == "softmax" and (obstacle or train.shared_negatives == 0):
            raise ValueError(
                f"train.loss=softmax does not work with {obstacle or 'train.shared_negatives=0'}. "
                "It needs shared negatives, and so method upl or bpr, ranker mf and Adagrad"
            )
        if train.shared_negatives and obstacle:
            raise ValueError(
                f"train.shared_negatives does not work with {obstacle}. It needs method upl or "
                "bpr, ranker mf and Adagrad"
            )
        return self


def find_obstacle_to_dial(config: Config) -> str | None:
    """The setting for which a model cannot be served anywhere between clicks and relevance."""
    if config.method != "upl":
        return f"method={config.method}"
    if config.train.ranker != "mf":
        return f"train.ranker={config.train.ranker}"
    return "train.debias=off" if config.train.debias == "off" else None


def find_obstacle_to_shared_negatives(config: Config) -> str | None:
    if not METHODS[config.method].click_weight:
        return f"method={config.method}"
    if config.train.ranker != "mf":
        return f"train.ranker={config.train.ranker}"
    return None if config.train.optimizer == "adagrad" else "train.optimizer=adam"
