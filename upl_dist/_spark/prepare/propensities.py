"""θ for each item: from its popularity, from the user's own table, or from impressions."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._logs import open_side_log, read_propensities, warn_if_unmatched
from upl_dist._logs.columns.matching import RunIds
from upl_dist._method import Array
from upl_dist._method.propensities import popularity_propensity
from upl_dist._spark.prepare.reading import read_clicks
from upl_dist._spark.session.arrow import collect


def estimate_propensities(
    spark: SparkSession, items: pa.Table, config: Config, id_columns: Mapping[str, str]
) -> Array:
    """`items` has the columns id and count, which is of training clicks alone."""
    settings, run = config.propensity, RunIds.of_items(id_columns, items["id"])
    if settings.file:
        theta = _from_file(settings.file, items, run)
    elif settings.impressions:
        theta = _from_impressions(spark, settings.impressions, items, config, run)
    else:
        theta = popularity_propensity(items["count"].to_numpy(), settings.exponent)
    return np.maximum(theta, settings.floor)


def _from_file(file: str, items: pa.Table, run: RunIds) -> Array:
    given = read_propensities(file, run)
    place = pc.index_in(items["id"], given["item"])
    if place.null_count:
        examples = items["id"].filter(place.is_null())[:3].to_pylist()
        raise UplError(
            f"{file} has no theta for {place.null_count:,} of the log's items, such as "
            f"{examples}; its own ids look like {given['item'][:3].to_pylist()}. Add them."
        )
    return given["theta"].take(place).to_numpy()


def _from_impressions(
    spark: SparkSession, file: str, items: pa.Table, config: Config, run: RunIds
) -> Array:
    # Every row was shown, so the rule that picks out clicks must not apply.
    impressions = open_side_log(file, config.input.drop_rule(), run)
    impressions.announce()
    rows, tally, _ = read_clicks(spark, impressions, config.input)
    shown = rows.select("user", "item").distinct().persist()
    try:
        reach = collect(shown.groupBy("item").count())
        tally().check()
        audience = shown.select("user").distinct().count()
    finally:
        shown.unpersist()
    place = pc.index_in(items["id"], reach["item"])
    matched = len(place) - place.null_count
    theirs, ours = reach["item"][:3].to_pylist(), items["id"][:3].to_pylist()
    if not matched:
        raise UplError(f"No item of {file} ({theirs}) is in the log ({ours}). Check its columns.")
    warn_if_unmatched("item", matched, len(place), theirs, ours)
    # Whoever clicked an item was shown it, whether or not the impression was logged.
    saw = np.maximum(reach["count"].take(place).fill_null(0).to_numpy(), items["count"].to_numpy())
    return np.minimum(np.maximum(saw, 1) / audience, 1)
