"""Lets settings be added, and defaults change, without changing what a stored run means."""

from collections.abc import Mapping
from typing import Any

from upl_dist._base.errors import hide_secrets
from upl_dist._config.features import OVERRULED
from upl_dist._config.loading import flatten, set_values, validate
from upl_dist._config.schema import Config, PromotionSettings

ADDED: dict[str, Any] = {
    "train.loss": "logistic",
    "train.shared_negatives": 0,
    "train.temperature": 0.14,
    "train.items": "replicated",
    "calibration.sample": None,
    "input.list_separator": None,
    "input.flag_separator": None,
    "input.drop_users": None,
    "input.drop_items": None,
    "input.repeats": "merge",
    "input.event_weights": None,
    "input.weight_column": None,
    "input.target_events": None,
    "train.popularity": 0.0,
    "train.trend": 0.0,
    "train.half_life": None,
    "train.refit": False,
    "train.cooling": "fixed",
    "train.feature_pull": None,
    "train.new_item_scale": None,
    "train.exposure": "weight",
    "train.debias": "off",
    "split.trust_times": True,
    "features.format": "auto",
    "features.max_bad_rows": 0.01,
    **{f"features.{key}": None for key in ("items", "id", "separator", "header", "encoding")},
    **{f"features.{key}": None for key in OVERRULED},
    **{f"promotion.{key}": value for key, value in PromotionSettings()},
}
"""Each setting that the first release lacks, with the value that does what was done without it."""

FIRST_DEFAULTS: dict[str, Any] = {"split.by": "random"}
"""The first release's defaults, where today's differ. Later runs store their own."""


_LOCATIONS = (
    *("propensity.file", "propensity.impressions", "features.items"),
    *("train.warm_start", "calibration.sample"),
)


def list_locations(config: Config) -> dict[str, str]:
    """The settings that name a file or a folder, where they are set."""
    return {
        key: value for key, value in flatten(config.model_dump()) if key in _LOCATIONS and value
    }


def describe_config(config: Config, **options: Any) -> dict[str, Any]:
    """The settings as they are stored and shown: without the secrets that a URI may hold."""
    tree = config.model_dump(mode="json", **options)
    return set_values(tree, {key: hide_secrets(uri) for key, uri in list_locations(config).items()})


def restore_config(tree: Mapping[str, Any]) -> Config:
    """Settings that this or an earlier release stored."""
    return Config.model_validate(set_values({}, ADDED | dict(flatten(tree))))


def restore_defaults(tree: Mapping[str, Any] | None) -> Config:
    return restore_config(FIRST_DEFAULTS if tree is None else tree)


def apply_defaults(defaults: Config, config: Config) -> Config:
    """`config`, with other defaults for whatever it leaves unset."""
    given = dict(flatten(config.model_dump(exclude_unset=True)))
    return validate(set_values(defaults.model_dump(), given))


def select_identifying(config: Config) -> dict[str, Any]:
    """The settings as a fingerprint sees them: an added one counts once it changes something."""
    values = flatten(describe_config(config))
    return set_values({}, {k: v for k, v in values if k not in ADDED or ADDED[k] != v})
