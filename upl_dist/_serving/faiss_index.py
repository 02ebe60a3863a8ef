"""A Faiss inner-product index of the items, set to search just widely enough."""

import json
import logging
import math
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from upl_dist._method import Array
from upl_dist._serving.top_k import Search
from upl_dist._store.arrays import encode_parquet, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores

log = logging.getLogger(__name__)

K = 20
_AIM = 0.97
_USERS = 2000


def build_index(items: Array, users: Array) -> tuple[Any, float]:
    """The index and its recall at 20. Half of the users choose `nprobe`; the rest measure."""
    cells = max(1, min(4 * math.isqrt(len(items)), len(items) // 40))
    index: Any = faiss.index_factory(items.shape[1], f"IVF{cells},Flat", faiss.METRIC_INNER_PRODUCT)
    index.cp.min_points_per_centroid = 1
    index.train(items)
    index.add(items)
    exact = Search(items).top(users, K, threads=count_usable_cores()).item.reshape(len(users), -1)

    def recall(rows: slice) -> float:
        found = index.search(np.ascontiguousarray(users[rows]), exact.shape[1])[1]
        return float((found[:, :, None] == exact[rows, None, :]).any(axis=1).mean())

    while index.nprobe < cells and recall(slice(0, None, 2)) < _AIM:
        index.nprobe = min(cells, math.ceil(index.nprobe * 1.3))
    return index, recall(slice(int(len(users) > 1), None, 2))


def save_index(model: StoredModel, folder: Path) -> None:
    stride = math.ceil(sum(model.buckets.users) / _USERS)
    buckets = range(len(model.buckets))
    users = np.concatenate([to_numpy(model.users(b)["vector"])[::stride].copy() for b in buckets])
    index, recall = build_index(np.asarray(model.item_vectors), model.apply_to_users(users))
    folder.mkdir()
    faiss.write_index(index, str(folder / "items.index"))
    ids = {"index": np.arange(len(model.items)), "id": model.items["id"]}
    (folder / "ids.parquet").write_bytes(encode_parquet(ids))
    facts = {"k": K, "recall": recall, "nlist": index.nlist, "nprobe": index.nprobe}
    (folder / "recall.json").write_text(json.dumps(facts) + "\n")
    log.info("The Faiss index finds %.1f%% of the exact top %d.", 100 * recall, K)
