"""Every user's top k as Parquet. A bucket's file appears whole, so a retry only repeats it."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import itemgetter

from pyspark.sql import SparkSession
from threadpoolctl import threadpool_limits

from upl_dist._logs import Log
from upl_dist._serving.own_lists import OwnLists, warn_of_unlisted
from upl_dist._serving.recommender import Recommender
from upl_dist._spark.own_lists import checked_rows, over_buckets_with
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
    own: Mapping[str, Log] | None = None,
) -> None:
    """`own` are the tables of each user's lists, named allow and deny."""
    require_visible(spark, model.run, "run.json")
    require_visible(spark, out)

    def write(buckets: Iterable[tuple[int, dict[str, OwnLists]]]) -> Iterator[list[int]]:
        everyones = recommender_of(model)
        with threadpool_limits(1):
            for bucket, lists in buckets:
                recommender = everyones.with_own(lists)
                [table] = recommender.for_buckets([bucket], k, keep_seen)
                columns = dict(zip(table.column_names, table.columns, strict=True))
                out.write(f"part-{bucket:05}.parquet", parquet_bytes(columns))
                yield [len(table), recommender.unlisted]

    if own:
        with checked_rows(spark, model, own) as given:
            _clear(out)
            rows, unlisted = over_buckets_with(given, len(model.buckets), list(own), write)
        warn_of_unlisted(unlisted)
    else:
        _clear(out)
        written = over_buckets(spark, len(model.buckets), lambda some: write((n, {}) for n in some))
        rows = written.map(itemgetter(0)).sum()
    out.write("_SUCCESS", b"")
    log.info("recommend: wrote %s rows to %s.", f"{rows:,}", out)


def _clear(out: Folder) -> None:
    out.remove("_SUCCESS")
    for name in out.listing():
        if name.startswith("part-"):
            out.remove(name)
