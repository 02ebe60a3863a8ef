"""Every user's top k as Parquet. A bucket's file appears whole, so a retry only repeats it."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from pyspark.sql import SparkSession
from threadpoolctl import threadpool_limits

from upl_dist._logs import Log
from upl_dist._serving.filters.user_filters import UserFilter, warn_of_unlisted
from upl_dist._serving.lists.batch import plan_search
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.lists.tuning import TunedIndex, sample_tuning_ids
from upl_dist._spark.lists.user_filters import (
    PerBucket,
    collect_filters,
    map_buckets_with_filters,
    read_checked_rows,
)
from upl_dist._spark.session.opening import map_buckets
from upl_dist._spark.session.progress import show_progress
from upl_dist._spark.session.scratch import require_visible
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import BeforeSwap, replace_folder

log = logging.getLogger(__name__)


def recommend_all(
    spark: SparkSession,
    model: StoredModel,
    out: str,
    k: int,
    keep_seen: bool,
    recommender_of: Callable[[StoredModel], Recommender] = Recommender,
    user_filters: Mapping[str, Log] | None = None,
    recall: float | None = None,
    before_swap: BeforeSwap | None = None,
) -> None:
    """`user_filters` are the tables of each user's lists, named allow and deny.

    With `recall` the search is approximate. It is tuned on the driver, for a sample of users.
    """
    require_visible(spark, model.run, "run.json")
    on_driver, cores = recommender_of(model), spark.sparkContext.defaultParallelism
    buckets, names = on_driver.queries.buckets, list(user_filters or ())

    def write(
        draft: Folder,
        tuned: TunedIndex | None,
        buckets: Iterable[tuple[int, dict[str, UserFilter]]],
    ) -> Iterator[dict[str, Any]]:
        everyones = tuned.apply(recommender_of(model)) if tuned else recommender_of(model)
        with threadpool_limits(1):
            for bucket, lists in buckets:
                recommender, name = everyones.filter_per_user(lists), f"part-{bucket:05}.parquet"
                [table] = recommender.recommend_to_buckets([bucket], k, keep_seen)
                columns = dict(zip(table.column_names, table.columns, strict=True))
                stamp = draft.write(name, encode_parquet(columns))
                counts = {"rows": len(table), "unlisted": recommender.unlisted}
                yield {"name": name, "stamp": stamp, **counts}

    def plan(draft: Folder, lists: Mapping[str, UserFilter]) -> PerBucket:
        filtered = on_driver.filter_per_user(lists)
        if tuned := plan_search(filtered, k, keep_seen, recall, min(cores, buckets)):
            require_visible(spark, tuned.file.folder, tuned.file.name)
        return partial(write, Folder(draft.uri), tuned)

    with replace_folder(out, "recommendations", before_swap) as draft:
        require_visible(spark, draft)
        if user_filters:
            with read_checked_rows(spark, model, user_filters) as given:
                tuning_lists: dict[str, UserFilter] = {}
                if recall:
                    sample = sample_tuning_ids(on_driver.queries)
                    tuning_lists = collect_filters(given, names, sample)
                task = plan(draft, tuning_lists)
                with show_progress(spark, "lists"):
                    parts = map_buckets_with_filters(given, buckets, names, task)
        else:
            task = plan(draft, {})
            with show_progress(spark, "lists"):
                written = map_buckets(spark, buckets, lambda some: task((n, {}) for n in some))
                parts = written.collect()
        draft.files.update({part["name"]: part["stamp"] for part in parts})
    warn_of_unlisted(sum(part["unlisted"] for part in parts))
    rows = sum(part["rows"] for part in parts)
    log.info("recommend: wrote %s rows to %s.", f"{rows:,}", Folder.at(out))
