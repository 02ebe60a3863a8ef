"""Opens whatever was given as a log. Only a Spark table needs Spark for that."""

import contextlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from upl_dist._base.errors import UplError, describe_value
from upl_dist._config import Config
from upl_dist._logs import Log, fingerprint_files, open_log, read_propensities
from upl_dist._logs.columns.deciding import UnknownIdColumn
from upl_dist._logs.finding import is_path
from upl_dist._logs.formats.frames import is_sparse, is_table
from upl_dist._logs.frame_log import Frame

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

Source = Any


def open_source(
    source: Source, config: Config, spark: Callable[[], "SparkSession"]
) -> "Log | Frame | DataFrame":
    needs_time = config.split.needs_time
    if is_table(source) or is_sparse(source):
        return Frame(source, config.input, needs_time)
    if hasattr(type(source), "sparkSession"):
        return cast("DataFrame", source)
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise UplError(
            "A log must be a path, a list of paths, a pandas or Spark DataFrame, a table with "
            "Arrow's stream interface or a SciPy sparse matrix of users by items, not "
            f"{describe_value(source)}."
        )
    if config.input.format != "table" or paths is source or is_path(os.fspath(source)):
        return open_log(list(map(os.fspath, paths)), config.input, needs_time=needs_time)
    return open_catalog_table(spark(), os.fspath(source), "input.format")


def open_catalog_table(spark: "SparkSession", name: str, key: str) -> "DataFrame":
    from pyspark.errors import ParseException

    with contextlib.suppress(ParseException):
        if spark.catalog.tableExists(name):
            return spark.table(name)
    raise UplError(f"Spark has no table {name}. Check the name, or unset {key}.")


def fingerprint_inputs(opened: "Log | Frame | DataFrame", config: Config) -> list[Any]:
    from upl_dist._spark.prepare.stage import fingerprint_frame

    if config.propensity.file:
        with contextlib.suppress(UnknownIdColumn):  # A bad θ should not wait for Spark.
            read_propensities(config.propensity.file)
    side_files = (config.propensity.file, config.propensity.impressions)
    return [
        opened.fingerprint if isinstance(opened, Log | Frame) else fingerprint_frame(opened),
        *(fingerprint_files(file) for file in side_files if file),
    ]
