"""Exports a model for other systems: vectors always, a SavedModel and a Faiss index on request."""

import logging
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from upl_dist._serving.export.index import save_index
from upl_dist._serving.export.saved_model import check_size, save
from upl_dist._serving.ids.lookup import Users, read_bucket_users
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.search.faiss_index import require_faiss
from upl_dist._serving.search.top_k import Cells
from upl_dist._serving.users.repeats import Mix
from upl_dist._store.arrays import as_one_chunk, encode_parquet, to_table
from upl_dist._store.folder import Folder, compute_digest
from upl_dist._store.large import split_rows
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import BeforeSwap, replace_folder
from upl_dist._store.stacked import Vectors

log = logging.getLogger(__name__)


def export(
    model: StoredModel,
    out: str,
    saved_model: bool,
    faiss: bool,
    k: int,
    before_swap: BeforeSwap | None = None,
) -> None:
    model.get_trained_vectors("Export")
    if faiss:
        require_faiss("A Faiss index")
    if saved_model:
        check_size(model)
    model.run.check_files(model.manifest)
    with replace_folder(out, "export", before_swap) as draft:
        _write_tables(model, draft)
        if saved_model:
            save(model, draft, k)
        if faiss:
            save_index(model, draft, k)
        draft.write_json("model.json", _describe(model))
    log.info("Exported to %s.", Folder.at(out))


def _write_tables(model: StoredModel, folder: Folder) -> None:
    _write(folder, "item_vectors/part-00000.parquet", model.items["id"], model.item_vectors)
    for bucket in range(len(model.buckets)):
        users, ids = read_bucket_users(model, bucket), model.users(bucket)["id"]
        _write(folder, f"user_vectors/part-{bucket:05}.parquet", ids, users.vectors)
        seen = {"id": ids, "items": _list_item_ids(model, users.seen, len(ids))}
        folder.write(f"seen_items/part-{bucket:05}.parquet", encode_parquet(seen))
        if model.summary.repeats:
            repeats = {"id": ids, **_list_repeats(model, users)}
            folder.write(f"repeat_items/part-{bucket:05}.parquet", encode_parquet(repeats))


def _list_item_ids(model: StoredModel, cells: Cells, users: int) -> pa.Array:
    offsets = np.searchsorted(cells.row, np.arange(users + 1)).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, as_one_chunk(model.items["id"].take(cells.item)))


def _list_repeats(model: StoredModel, users: Users) -> dict[str, pa.Array]:
    """All of each user's own items, the best first."""
    lists = Recommender(model).with_mix(Mix("repeats")).lists(users, len(model.items))
    items = _list_item_ids(model, Cells(lists.row, lists.item), len(users.ids))
    return {"items": items, "scores": pa.ListArray.from_arrays(items.offsets, lists.score)}


def _describe(model: StoredModel) -> dict[str, Any]:
    return {
        "run": str(model.run),
        "model": compute_digest(model.digest),
        "method": model.config.method,
        "trained_at": model.manifest.published_at,
        "exported_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "debias": model.dial.debias if model.dial else None,
        "calibrated": bool(model.calibration and model.calibration.summary.applied),
        "repeats": model.config.input.repeats,
        "users": sum(model.buckets.users),
        "items": len(model.items),
        "unknown_user_vector": model.unknown_user_vector.tolist(),
    }


def _write(folder: Folder, name: str, ids: pa.ChunkedArray, vectors: Vectors) -> None:
    """A row group for each block. Learnt numbers are all different, and do not compress."""
    schema = pa.schema({"id": ids.type, "vector": pa.list_(pa.float32())})
    plain = {"use_dictionary": False, "write_statistics": ["id"]}
    with folder.writing(name) as stream, pq.ParquetWriter(stream, schema, **plain) as writer:
        for span in split_rows(*vectors.shape):
            block = slice(span.start, span.stop)
            writer.write_table(to_table({"id": ids[block], "vector": vectors[block]}).cast(schema))
