"""The Faiss index of an export, set to search just widely enough for lists of its length."""

import logging
from collections.abc import Callable

import numpy as np

from upl_dist._method import Array
from upl_dist._serving.lists.queries import UserQueries
from upl_dist._serving.lists.tuning import sample_tuning_ids
from upl_dist._serving.search.faiss_index import (
    TUNING_LISTS,
    Index,
    build_index,
    choose_probes,
    write_index,
)
from upl_dist._serving.search.top_k import Cells, Search
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores

log = logging.getLogger(__name__)

_AIM = 0.97


def build_tuned_index(exact: Search, users: Array, k: int) -> tuple[Index, float]:
    """The index and its recall at k. Different users shape it, choose `nprobe`, and measure."""
    users, shaping = users[:TUNING_LISTS], users[TUNING_LISTS:]
    index = build_index(exact, shaping)
    to_tune, to_measure = (
        _compare_with_exact(index, exact, half, k)
        for half in (users[::2], users[min(1, len(users) - 1) :: 2])
    )
    return index, float(to_measure(choose_probes(to_tune, _AIM, index.nlist)).mean())


def _compare_with_exact(
    index: Index, exact: Search, users: Array, k: int
) -> Callable[[int], Array]:
    """Gives a function that sets the index's probes, and returns the share found of each list."""
    k = min(k, exact.n_items)
    wanted = exact.top(users, k, threads=count_usable_cores())

    def measure_shares(probes: int) -> Array:
        index.nprobe = probes
        items = index.search(np.ascontiguousarray(users), k)[1]
        found = Cells(np.nonzero(items >= 0)[0], items[items >= 0])
        return np.bincount(wanted.row, Cells(wanted.row, wanted.item).among(found)) / k

    return measure_shares


def save_index(model: StoredModel, folder: Folder, k: int) -> None:
    queries = UserQueries(model)
    users = queries.find(sample_tuning_ids(queries)).vectors
    index, recall = build_tuned_index(queries.open_search(), users, k)
    with folder.writing("faiss/items.index") as stream:
        write_index(index, stream.write)
    ids = {"index": np.arange(len(model.items)), "id": model.items["id"]}
    folder.write("faiss/ids.parquet", encode_parquet(ids))
    facts = {"k": k, "recall": recall, "nlist": index.nlist, "nprobe": index.nprobe}
    folder.write_json("faiss/recall.json", facts)
    log.info("The Faiss index finds %.1f%% of the exact top %d.", 100 * recall, k)
