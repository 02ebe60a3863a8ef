"""A log's repeats: the weights that they come to, how common they are, and keeping their rows."""

import dataclasses
import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._config.input import InputSettings
from upl_dist._data.interactions import Interactions
from upl_dist._data.weights import WeightScale
from upl_dist._method import Array
from upl_dist._spark.prepare.clicks import draw_clicks
from upl_dist._spark.session.arrow import collect
from upl_dist._store.arrays import as_one_chunk
from upl_dist._store.prepared import decode_interactions

log = logging.getLogger(__name__)

_SAMPLED_CLICKS = 100_000
_TIMES_THE_MEDIAN = 10
_SEED = 2**31 + 7


def choose_weight_scale(clicks: DataFrame, count: int, settings: InputSettings) -> WeightScale:
    """The lightest event type counts as 1. With a column of weights, the median click does."""
    by_event = [weight for weight in (settings.event_weights or {}).values() if weight > 0] or [1]
    spread = max(by_event) / min(by_event)
    if settings.weight_column is None or not count:
        return WeightScale(min(by_event), spread)
    is_drawn = draw_clicks(_SAMPLED_CLICKS, count)
    weights = collect(clicks.where(is_drawn).select("weight"))["weight"].to_numpy()
    scale = WeightScale(float(np.median(weights)), _TIMES_THE_MEDIAN * spread)
    log.info(
        "prepare: the median weight of %g counts as 1. No click counts for more than %g, which "
        "lowers %.1f%% of them.",
        *(scale.unit, scale.most, 100 * np.mean(weights > scale.unit * scale.most)),
    )
    return scale


def report_targets(clicks: DataFrame, settings: InputSettings) -> None:
    counts = F.count_if("target"), F.count_if(F.col("target") & F.col("validation"))
    targets, held_out = clicks.agg(*counts).collect()[0]
    events = " or ".join(map(repr, settings.target_events or ()))
    if not targets:
        raise UplError(f"No click has the event type {events} of input.target_events.")
    log.info(
        "prepare: %s clicks have a row of %s. The %s of them that are held out judge the model.",
        *(f"{targets:,}", events, f"{held_out:,}"),
    )


def estimate_repeat_share(clicks: DataFrame, cut: int | None) -> float:
    """Of the rows after the cut, or without one of all. Rows of one instant count once.

    A click knows only its first and last time, so its other rows are taken as evenly spaced.
    """
    repeats = F.col("n_rows") - 1
    if cut is None:
        firsts, repeated = F.count("*"), F.sum(repeats)
    else:
        first, last = F.col("time"), F.col("last_time")
        later = F.least(repeats, F.ceil(repeats * ((last - cut) / (last - first))))
        firsts, repeated = (
            F.count_if(first > cut),
            F.sum(F.when(last > F.greatest(first, F.lit(cut)), later)),
        )
    new, again = (count or 0 for count in clicks.agg(firsts, repeated).collect()[0])
    return float(again / max(1, new + again))


def unpack_rows(
    clicks: pa.Table, users: Array, scale: WeightScale | None, has_times: bool
) -> tuple[Interactions, Array]:
    """Every row of a bucket's clicks that no return has cancelled, and the click of each.

    The clicks must be in order of user and item.
    """
    lists = as_one_chunk(clicks["rows"])
    click = pc.list_parent_indices(lists).to_numpy()
    table = pa.Table.from_struct_array(lists.flatten())
    if scale:
        weight = pc.divide(table["weight"], scale.unit)
        table = table.drop_columns("weight").append_column("weight", weight)
    table = table if has_times else table.drop_columns("time")
    rows = decode_interactions(table, users[click], clicks["i"].to_numpy()[click], users[-1] + 1)
    if rows.time is not None:  # A click whose first time was doubted has none at all.
        is_doubted = clicks["time"].is_null().to_numpy()[click]
        rows = dataclasses.replace(rows, time=np.where(is_doubted, np.nan, rows.time))
    rows = rows.sort().drop_returned()
    if scale:
        rows = dataclasses.replace(rows, weight=np.minimum(rows.get("weight"), scale.most))
    keys = users.astype(np.int64) << 32 | clicks["i"].to_numpy()
    return rows, np.searchsorted(keys, rows.keys)


def hold_out_repeats(rows: Interactions, cut: int | None, config: Config, bucket: int) -> Array:
    """Those after the cut, or without one, some at random."""
    if cut is not None:
        return np.asarray(rows.get("time") > cut)
    draws = np.random.default_rng([config.seed, _SEED, bucket]).random(len(rows))
    return np.asarray(~rows.is_first & (draws < config.split.validation))
