"""Runs every stage from Python."""

import os
from collections.abc import Mapping
from typing import Any

from upl_dist._base.console import show_notebook_log
from upl_dist._base.errors import UplError, describe_value
from upl_dist._config import Config, override, read_changes
from upl_dist._config.loading import flatten
from upl_dist._evaluation.report import evaluate_and_report
from upl_dist._pipeline import Pipeline
from upl_dist._serving.model import Model, load
from upl_dist._spark.session.opening import has_cluster
from upl_dist._stages.training import Where


def run(
    log: Any,
    out: str | os.PathLike[str],
    config: Config | Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    workers: int = 1,
    spark: bool | None = None,
    min_workers: int = 1,
) -> Model:
    """Train a model as `upl run` does. Stages that are up to date in `out` are skipped.

    An active Spark session is used and left running. Progress goes to the logger `upl_dist`, and
    shows by itself in a notebook.

    Args:
        log: A row for each click, as a path or a list of them, a pandas or Spark DataFrame, or
            anything with Arrow's stream interface, as Polars and DuckDB have; or a SciPy sparse
            matrix of shape (users, items).
        out: The path or URI of the run folder, which is made if it is not there.
        config: A `Config`, the path of a YAML file, or a mapping, nested or with dotted keys:
            `{"train.dim": 32}`. What it leaves out has its default.
        workers: How many Horovod workers to start.
        spark: Whether they run on Spark's executors, or else on this machine. Unset, two or more
            take the executors of a cluster's session. If those cannot train, a warning then says
            why, and this machine does.
        min_workers: The fewest with which to go on after the loss of executors.

    Returns:
        The trained model. Its metrics and report are stored in `out`.

    Raises:
        UplError: The log, the settings or the folder has a fault, or a stage failed.
    """
    with show_notebook_log():
        settings = _as_config(config)
        where: Where = "executors" if spark else "here"
        if spark is None and workers != 1 and has_cluster():
            where = "executors if able"
        with Pipeline(workers, where=where, min_workers=min_workers) as pipeline:
            evaluate_and_report(pipeline.run_all(log, out, settings))
    return load(out)


def _as_config(given: object) -> Config:
    if isinstance(given, Config):
        return given
    if isinstance(given, str | os.PathLike):
        return override(Config(), read_changes(os.fspath(given)))
    if given is not None and not isinstance(given, Mapping):
        raise UplError(
            "config must be a Config, a mapping or a YAML file's path, not "
            f"{describe_value(given)}."
        )
    return override(Config(), dict(flatten(given or {})))
