"""Runs every stage from Python."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from upl_dist._config import Config, changed
from upl_dist._config.loading import flatten
from upl_dist._evaluation.report import evaluate_and_report
from upl_dist._pipeline import Pipeline
from upl_dist._serving.model import Model, load

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def run(
    log: "str | os.PathLike[str] | DataFrame",
    out: str | os.PathLike[str],
    config: Config | Mapping[str, Any] | None = None,
    *,
    workers: int = 1,
) -> Model:
    """Train a model from a log or a Spark DataFrame, as `upl run` does, and return it.

    `config` may be a mapping, nested or with dotted keys: `{"train.dim": 32}`. An active Spark
    session is used and left running. Progress goes to the logger `upl_dist`.
    """
    if not isinstance(config, Config):
        config = changed(Config(), dict(flatten(config or {})))
    with Pipeline(workers) as pipeline:
        evaluate_and_report(pipeline.all_stages(log, out, config))
    return load(out)
