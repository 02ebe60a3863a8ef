"""Every user's top k as Parquet. A bucket's file appears whole, so a retry only repeats it."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter

from pyspark.sql import SparkSession
from threadpoolctl import threadpool_limits

from upl_dist._logs import Log
from upl_dist._serving.batch import plan_search
from upl_dist._serving.recommender import Recommender
from upl_dist._serving.tuning import TunedIndex, sample_tuning_ids
from upl_dist._serving.user_filters import UserFilter, warn_of_unlisted
from upl_dist._spark.progress import show_progress
from upl_dist._spark.scratch import require_visible
from upl_dist._spark.session import map_buckets
from upl_dist._spark.user_filters import (
    PerBucket,
    collect_filters,
    map_buckets_with_filters,
    read_checked_rows,
)
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)

_DRAFT = "_draft"  # Spark and Arrow pass over a name that starts with an underscore.
_MOVES_AT_ONCE = 16


def recommend_all(
    spark: SparkSession,
    model: StoredModel,
    out: Folder,
    k: int,
    keep_seen: bool,
    recommender_of: Callable[[StoredModel], Recommender] = Recommender,
    user_filters: Mapping[str, Log] | None = None,
    recall: float | None = None,
) -> None:
    """`user_filters` are the tables of each user's lists, named allow and deny.

    With `recall` the search is approximate. It is tuned on the driver, for a sample of users.
    """
    require_visible(spark, model.run, "run.json")
    require_visible(spark, out)
    on_driver, cores = recommender_of(model), spark.sparkContext.defaultParallelism
    buckets, names = on_driver.queries.buckets, list(user_filters or ())
    # Earlier lists stay until all the new ones are written.
    draft = Folder(out.child(_DRAFT)) if _list_parts(out) else out

    def write(
        tuned: TunedIndex | None, buckets: Iterable[tuple[int, dict[str, UserFilter]]]
    ) -> Iterator[list[int]]:
        everyones = tuned.apply(recommender_of(model)) if tuned else recommender_of(model)
        with threadpool_limits(1):
            for bucket, lists in buckets:
                recommender = everyones.filter_per_user(lists)
                [table] = recommender.recommend_to_buckets([bucket], k, keep_seen)
                columns = dict(zip(table.column_names, table.columns, strict=True))
                draft.write(_name_part(bucket), encode_parquet(columns))
                yield [len(table), recommender.unlisted]

    def plan(lists: Mapping[str, UserFilter]) -> PerBucket:
        filtered = on_driver.filter_per_user(lists)
        if tuned := plan_search(filtered, k, keep_seen, recall, min(cores, buckets)):
            require_visible(spark, tuned.file.folder, tuned.file.name)
        return partial(write, tuned)

    try:
        if user_filters:
            with read_checked_rows(spark, model, user_filters) as given:
                tuning_lists: dict[str, UserFilter] = {}
                if recall:
                    sample = sample_tuning_ids(on_driver.queries)
                    tuning_lists = collect_filters(given, names, sample)
                task = plan(tuning_lists)
                with show_progress(spark, "lists"):
                    rows, unlisted = map_buckets_with_filters(given, buckets, names, task)
            warn_of_unlisted(unlisted)
        else:
            task = plan({})
            with show_progress(spark, "lists"):
                written = map_buckets(spark, buckets, lambda some: task((n, {}) for n in some))
                rows = written.map(itemgetter(0)).sum()
        if draft != out:
            _replace_parts(out, [_name_part(bucket) for bucket in range(buckets)])
    finally:
        with contextlib.suppress(OSError):
            out.remove(_DRAFT)
    out.write("_SUCCESS", b"")
    log.info("recommend: wrote %s rows to %s.", f"{rows:,}", out)


def _name_part(bucket: int) -> str:
    return f"part-{bucket:05}.parquet"


def _list_parts(out: Folder) -> set[str]:
    return {name for name in out.listing() if name.startswith("part-")}


def _replace_parts(out: Folder, names: list[str]) -> None:
    out.remove("_SUCCESS")
    with ThreadPoolExecutor(_MOVES_AT_ONCE) as pool:
        list(pool.map(lambda name: out.move(f"{_DRAFT}/{name}", name), names))
    for name in _list_parts(out).difference(names):
        out.remove(name)
