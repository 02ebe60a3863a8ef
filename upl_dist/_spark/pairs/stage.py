"""The pairs stage: each task turns buckets of clicks into shuffled, weighted Parquet shards.

A shard's name and bytes follow from the seed, the bucket and its number alone, and it appears
atomically. A retried or speculative task can therefore only write the same shard again.
"""

import dataclasses
import logging
import shutil
import time
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._config.resolved import (
    build_weighting,
    draws_within_blocks,
    resolve_few_negatives,
    resolve_stored_negatives,
)
from upl_dist._method.biases import format_seconds
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.sampling import Sampler, Weighting, count_shard_passes
from upl_dist._method.stripes import NegativePool, StripedRows, assign_stripes
from upl_dist._method.weights import METHODS
from upl_dist._spark.pairs.weight_stats import WeightStats
from upl_dist._spark.session.opening import map_buckets
from upl_dist._spark.session.scratch import require_visible
from upl_dist._store.arrays import encode_parquet, to_numpy
from upl_dist._store.manifest import Plan
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._store.summaries import PairsSummary

log = logging.getLogger(__name__)

_Written = tuple[dict[str, Any], WeightStats]


def count_affordable_negatives(prepared: Prepared, config: Config) -> int:
    """The draws for each click, once the budget and the disk are known to hold them."""
    settings, clicks, run = config.pairs, prepared.n_clicks, prepared.run
    negatives = resolve_stored_negatives(config, prepared)
    pairs = clicks * negatives
    if pairs > settings.budget:
        raise UplError(
            f"{clicks:,} clicks with {negatives:,} negatives each make {pairs:,} pairs, over the "
            f"budget of {settings.budget:,}. Lower pairs.negatives or raise pairs.budget."
        )
    if run.is_local:
        has_click_weight = (
            prepared.manifest.summary.weight_scale and METHODS[config.method].click_weight
        )
        needed = pairs * ((40 if settings.explain else 16) + (4 if has_click_weight else 0))
        free = shutil.disk_usage(run.uri).free + sum(run.listing("pairs").values())
        if needed > free:
            raise UplError(
                f"{pairs:,} pairs need {needed / 1e9:,.2f} GB and the disk of {run} has "
                f"{free / 1e9:,.2f} GB free. Lower pairs.negatives or free some space."
            )
    return negatives


def plan_pairs(run: Run, config: Config) -> Plan:
    """The trainer's settings count too, where they decide how many negatives are stored."""
    return run.plan("pairs", config, resolve_few_negatives(config, Prepared(run)))


def write_pairs(spark: SparkSession, run: Run, config: Config, plan: Plan) -> None:
    started = time.monotonic()
    prepared = Prepared(run)
    negatives = count_affordable_negatives(prepared, config)
    require_visible(spark, run)
    log.info(
        "pairs: drawing %d negatives for each of %s clicks.", negatives, f"{prepared.n_clicks:,}"
    )
    if METHODS[config.method].needs_gamma:
        StoredModel(run, "relevance").verify_items()
    within = draws_within_blocks(config, prepared)
    blocks = ItemBlocks.of(prepared.counts, config.seed) if within else None
    run.withdraw("pairs", "pairs")
    task = partial(write_shards, run, config, negatives, blocks=blocks)
    files, stats = map_buckets(spark, len(prepared.buckets), task).treeReduce(_merge)
    rows = sum(stamp["rows"] for stamp in files.values())
    if not rows:
        raise UplError(
            "There are no pairs to learn from: no draw found an item that its user has not "
            "clicked. The log needs users who left some item unclicked."
        )
    few = resolve_few_negatives(config, prepared) is not None
    summary = PairsSummary(
        pairs=rows, negatives=negatives, weights=stats.summary(), for_sharing=few, blocks=blocks
    )
    manifest = run.publish(plan, files, summary, started)
    log.info("pairs: wrote %s pairs in %s.", f"{rows:,}", format_seconds(manifest.seconds))


def write_shards(
    run: Run,
    config: Config,
    negatives: int,
    buckets: Iterable[int],
    blocks: ItemBlocks | None = None,
) -> Iterator[_Written]:
    prepared, method = Prepared(run), METHODS[config.method]
    gamma = StoredModel(run, "relevance") if method.needs_gamma else None
    weighting = build_weighting(config, prepared.theta, prepared.counts, prepared.n_users, None)

    @lru_cache(1)
    def among(stripes: tuple[range, ...]) -> tuple[NegativePool, Weighting]:
        vectors = StripedRows(stripes, gamma.read_item_runs(stripes)) if gamma else None
        return NegativePool(stripes, blocks), dataclasses.replace(weighting, relevance=vectors)

    files, stats = {}, WeightStats()
    for bucket in buckets:
        clicks = prepared.read_training(bucket)
        users = to_numpy(gamma.users(bucket)["vector"]) if gamma else None
        pool, striped_weighting = among(
            assign_stripes(bucket, len(prepared.buckets), prepared.n_items, config.seed)
        )
        sampler = Sampler(clicks, striped_weighting, users)
        for number, passes in enumerate(count_shard_passes(len(clicks), negatives)):
            rng = np.random.default_rng([config.seed, bucket, number])
            shard = sampler.draw(rng, passes, config.pairs.explain, pool)
            shard["u"] += prepared.buckets.first_user[bucket]
            name = f"pairs/bucket-{bucket:05}-{number:05}.parquet"
            stamp = run.write(name, encode_parquet(shard, compact=False), durable=False)
            files[name] = {**stamp, "bucket": bucket, "rows": len(shard["u"])}
            stats.add(shard["weight"])
    yield files, stats


def _merge(left: _Written, right: _Written) -> _Written:
    return left[0] | right[0], left[1].merge(right[1])
