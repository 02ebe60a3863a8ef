"""Sets an approximate search to find a given share of the exact lists, filters included."""

import atexit
import contextlib
import logging
import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from upl_dist._base.errors import is_forbidden
from upl_dist._method import Array
from upl_dist._serving.lists.queries import Queries
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.search.faiss_index import (
    SHAPING_LISTS,
    TUNING_LISTS,
    Index,
    build_index,
    choose_probes,
    map_index,
    require_faiss,
    write_index,
)
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.folder import Damaged, Folder
from upl_dist._store.indexes import Indexes, IndexFile
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores

log = logging.getLogger(__name__)


class TunedIndex(NamedTuple):
    """All that a Spark task needs to search as the driver has measured."""

    file: IndexFile
    probes: int

    def apply(self, recommender: Recommender) -> Recommender:
        return recommender.with_index(map_index(self.file), self.probes)


def require_indexable(model: StoredModel) -> None:
    require_faiss("--recall")
    model.get_trained_vectors("--recall")


def sample_tuning_ids(queries: Queries) -> list[str]:
    """All whose lists shape, tune and measure an index. They are the same on every call."""
    return queries.sample(TUNING_LISTS + SHAPING_LISTS)


def tune_index(
    recommender: Recommender, k: int, keep_seen: bool, recall: float, lists: int
) -> TunedIndex | None:
    """For a job of so many lists. None means that exact search is the quicker way to that share."""
    require_indexable(recommender.model)
    # A copy, so that the sample does not count among the users without an allow list.
    recommender, queries = recommender.with_threads(count_usable_cores()), recommender.queries
    if recall == 1 or min(lists, queries.count) <= TUNING_LISTS:
        log.info("The search is exact and finds 100% of the lists, as an index would be no faster.")
        return None
    drawn = sample_tuning_ids(queries)
    sample, shaping = drawn[:TUNING_LISTS], drawn[TUNING_LISTS:]
    file, index = _open_or_build(recommender, shaping)
    to_tune, to_measure = (
        _compare_with_exact(recommender, index, ids, k, keep_seen)
        for ids in (sample[::2], sample[1::2])
    )
    probes = choose_probes(to_tune, recall, most=(too_many := index.nlist // 3 + 1))
    if probes == too_many:
        log.info("The search is exact and finds 100% of the lists, as the index is no faster.")
        return None
    log.info(
        "The search probes %d of the index's %d clusters. It finds %.1f%% of the exact top %d, "
        "measured on %s %s other than those it was tuned on.",
        *(probes, index.nlist, 100 * to_measure(probes).mean(), k),
        *(f"{len(sample) // 2:,}", queries.noun),
    )
    return TunedIndex(file, probes)


def _compare_with_exact(
    recommender: Recommender, index: Index, ids: Sequence[str], k: int, keep_seen: bool
) -> Callable[[int], Array]:
    """Gives a function from the number of probes to the share found of each exact list."""
    asked = recommender.queries.find(ids)
    exact = recommender.lists(asked, k, keep_seen)
    lengths = np.bincount(exact.row, minlength=len(ids))

    def measure_shares(probes: int) -> Array:
        found = recommender.with_index(index, probes).lists(asked, k, keep_seen)
        is_missed = ~Cells(exact.row, exact.item).among(Cells(found.row, found.item))
        return np.asarray(1 - np.bincount(exact.row, is_missed, len(ids)) / np.maximum(lengths, 1))

    return measure_shares


def _open_or_build(recommender: Recommender, shaping: Sequence[str]) -> tuple[IndexFile, Index]:
    model, purpose = recommender.model, recommender.queries.noun
    if file := Indexes(model, purpose).find():
        with contextlib.suppress(Damaged):
            return file, map_index(file)
    log.info("Building an index of %s items.", f"{len(model.items):,}")
    queries = recommender.queries.find(shaping).vectors
    write = partial(write_index, build_index(recommender.exact_search, queries))
    try:
        file = Indexes(model, purpose).add(write)
    except OSError as error:
        if not is_forbidden(error):
            raise
        log.warning("Cannot keep the index in %s: %s", model.run, error)
        scratch = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        file = Indexes(model, purpose, Folder(scratch)).add(write)
    return file, map_index(file)
