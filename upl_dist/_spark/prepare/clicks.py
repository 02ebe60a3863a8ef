"""From the rows of a log to distinct and filtered clicks, as DataFrame steps."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from upl_dist._config.input import InputSettings
from upl_dist._data.interactions import select_columns
from upl_dist._spark.session.scratch import read_stored, store
from upl_dist._store.folder import Folder

_BROADCAST_IDS = 500_000


def merge_repeats(rows: DataFrame, keeps_rows: bool = False) -> DataFrame:
    """One click for each (user, item), with each other column merged by its own rule.

    It adds `n_rows` and `last_time`, and if asked, the list `rows`. Returns count in neither of the
    first two. A click that they have cancelled has a weight of 0.
    """
    columns, is_click = select_columns(rows.columns), F.lit(True)
    if "weight" in rows.columns:
        is_click = F.col("weight") > 0
        rows = rows.withColumn("time", F.when(is_click, F.col("time")))
    merged = [F.expr(column.merged_by).alias(column.name) for column in columns]
    merged += [F.count_if(is_click).alias("n_rows"), F.max("time").alias("last_time")]
    if keeps_rows:
        merged.append(F.collect_list(F.struct(*(column.name for column in columns))).alias("rows"))
    return rows.groupBy("user", "item").agg(*merged).where(F.col("n_rows") > 0)


def draw_clicks(wanted: int, among: int) -> Column:
    """About so many, by a hash, so that the sample does not depend on how the log is cut."""
    return F.pmod(F.xxhash64("item", "user"), F.lit(among)) < wanted


def drop_sparse(clicks: DataFrame, settings: InputSettings, scratch: Folder) -> DataFrame:
    """Drop rare users and items until both minimums hold, as each drop can undo the other.

    The dropped ids go to files. A plan built on the last pass's would double with each pass, and
    a local checkpoint would be lost with its executor.
    """
    minimums = {"user": settings.min_user_clicks, "item": settings.min_item_clicks}
    dropped: dict[str, dict[str, int]] = {key: {} for key in minimums if minimums[key] > 1}
    left, unchecked = clicks, list(dropped)
    while unchecked:
        key = unchecked.pop(0)
        rare = left.groupBy(key).count().where(F.col("count") < minimums[key])
        if files := store(rare.select(key), scratch):
            dropped[key] |= files
            left, unchecked = _drop_ids(clicks, dropped, scratch), [k for k in dropped if k != key]
    return left


def _drop_ids(clicks: DataFrame, dropped: dict[str, dict[str, int]], scratch: Folder) -> DataFrame:
    for key, files in dropped.items():
        if files:
            ids = read_stored(clicks.sparkSession, scratch, list(files), f"{key} string")
            few = sum(files.values()) <= _BROADCAST_IDS
            clicks = clicks.join(F.broadcast(ids) if few else ids, key, "left_anti")
    return clicks
