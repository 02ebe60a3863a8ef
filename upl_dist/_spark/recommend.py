"""Every user's top k as Parquet. A bucket's file appears whole, so a retry only repeats it."""

import logging
from collections.abc import Callable, Iterable, Iterator

from pyspark.sql import SparkSession
from threadpoolctl import threadpool_limits

from upl_dist._serving.recommender import Recommender
from upl_dist._spark.scratch import require_visible
from upl_dist._spark.session import over_buckets
from upl_dist._store.arrays import parquet_bytes
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)


def recommend_all(
    spark: SparkSession,
    model: StoredModel,
    out: Folder,
    k: int,
    keep_seen: bool,
    recommender_of: Callable[[StoredModel], Recommender] = Recommender,
) -> None:
    require_visible(spark, model.run, "run.json")
    require_visible(spark, out)
    out.remove("_SUCCESS")
    for name in out.listing():
        if name.startswith("part-"):
            out.remove(name)

    def write(buckets: Iterable[int]) -> Iterator[int]:
        recommender = recommender_of(model)
        with threadpool_limits(1):
            for bucket in buckets:
                [table] = recommender.for_buckets([bucket], k, keep_seen)
                columns = dict(zip(table.column_names, table.columns, strict=True))
                out.write(f"part-{bucket:05}.parquet", parquet_bytes(columns))
                yield len(table)

    rows = over_buckets(spark, len(model.buckets), write).sum()
    out.write("_SUCCESS", b"")
    log.info("recommend: wrote %s rows to %s.", f"{rows:,}", out)
