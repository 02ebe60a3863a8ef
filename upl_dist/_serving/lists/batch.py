"""Lists for every user or item: how they are searched, and their making in one process."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa
from threadpoolctl import threadpool_limits

from upl_dist._base.console import track_progress
from upl_dist._method.biases import format_seconds
from upl_dist._serving.filters.user_filters import warn_of_unlisted
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.lists.tuning import TunedIndex, tune_index

log = logging.getLogger(__name__)

T = TypeVar("T")

_TIMED_LISTS = 128
_LONG_SECONDS = 600


def plan_search(
    recommender: Recommender, k: int, keep_seen: bool, recall: float | None, cores: int
) -> TunedIndex | None:
    """Says what share an index finds, or else how long exact search takes on so many cores."""
    queries = recommender.queries
    if recall and (tuned := tune_index(recommender, k, keep_seen, recall, queries.count)):
        return tuned
    seconds = _time_one_list(recommender.with_threads(1), k, keep_seen) * queries.count / cores
    duration = f"about {format_seconds(seconds)}" if seconds > 2 else "a moment"
    advice = ""
    if seconds > _LONG_SECONDS and not recall and recommender.model.layers is None:
        advice = " With --recall 0.95, an index finds 95% of those lists far sooner."
    log.info(
        "Exact lists for %s %s will take %s.%s",
        f"{queries.count:,}",
        queries.noun,
        duration,
        advice,
    )
    return None


def _time_one_list(recommender: Recommender, k: int, keep_seen: bool) -> float:
    ids = recommender.queries.sample(_TIMED_LISTS)
    with threadpool_limits(1):
        recommender.recommend_to_users(ids[:1], k, keep_seen)  # It reads the items in.
        started = time.perf_counter()
        recommender.recommend_to_users(ids, k, keep_seen)
    return (time.perf_counter() - started) / len(ids)


def recommend_to_all(
    recommender: Recommender, k: int, keep_seen: bool, threads: int
) -> Iterator[pa.Table]:
    """A table for each bucket, in order. The next ones are made while the caller writes it."""
    buckets, unlisted = recommender.queries.buckets, 0
    buckets_at_once, threads_each = (threads, 1) if buckets >= threads else (1, threads)

    def recommend(bucket: int) -> tuple[pa.Table, int]:
        for_bucket = recommender.with_threads(threads_each)
        [table] = for_bucket.recommend_to_buckets([bucket], k, keep_seen)
        return table, for_bucket.unlisted

    made = _map_ahead(recommend, buckets, buckets_at_once)
    for table, unlisted_here in track_progress(made, "lists", buckets, " buckets"):
        unlisted += unlisted_here
        yield table
    warn_of_unlisted(unlisted)


def _map_ahead(work: Callable[[int], T], count: int, threads: int) -> Iterator[T]:
    """The pool's own `map` would hold every result that the caller is not ready for."""
    waiting: deque[Future[T]] = deque()
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for number in range(count):
            waiting.append(pool.submit(work, number))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
