"""Exports a model for other systems: vectors always, a SavedModel and a Faiss index on request."""

import logging
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from upl_dist._errors import UplError
from upl_dist._serving.saved_model import check_size, save
from upl_dist._store.arrays import to_numpy, to_table
from upl_dist._store.folder import Folder
from upl_dist._store.large import split_rows
from upl_dist._store.model import StoredModel
from upl_dist._store.outputs import claim
from upl_dist._store.stacked import Vectors

log = logging.getLogger(__name__)

_PARTS = ("_SUCCESS", "user_vectors", "item_vectors", "saved_model", "faiss")


def export(model: StoredModel, out: str, saved_model: bool, faiss: bool, k: int) -> None:
    model.get_trained_vectors("Export")
    if faiss and not find_spec("faiss"):
        raise UplError("A Faiss index needs Faiss. Run: pip install faiss-cpu")
    if saved_model:
        check_size(model)
    model.run.check_files(model.manifest)
    folder = claim(out, "export")
    for part in _PARTS:
        folder.remove(part)
    _write(folder, "item_vectors/part-00000.parquet", model.items["id"], model.item_vectors)
    for bucket in range(len(model.buckets)):
        users = model.users(bucket)
        vectors = model.apply_to_users(to_numpy(users["vector"]))
        _write(folder, f"user_vectors/part-{bucket:05}.parquet", users["id"], vectors)
    with tempfile.TemporaryDirectory() as scratch:
        if saved_model:
            save(model, Path(scratch, "saved_model"), k)
        if faiss:
            from upl_dist._serving.faiss_index import save_index

            save_index(model, Path(scratch, "faiss"))
        _upload(Path(scratch), folder)
    folder.write("_SUCCESS", b"")
    log.info("Exported to %s.", folder)


def _write(folder: Folder, name: str, ids: pa.ChunkedArray, vectors: Vectors) -> None:
    """A row group for each block. Learnt numbers are all different, and do not compress."""
    schema = pa.schema({"id": ids.type, "vector": pa.list_(pa.float32())})
    plain = {"use_dictionary": False, "write_statistics": ["id"]}
    with folder.writing(name) as stream, pq.ParquetWriter(stream, schema, **plain) as writer:
        for span in split_rows(*vectors.shape):
            block = slice(span.start, span.stop)
            writer.write_table(to_table({"id": ids[block], "vector": vectors[block]}).cast(schema))


def _upload(local: Path, folder: Folder) -> None:
    for file in filter(Path.is_file, local.rglob("*")):
        with folder.writing(str(file.relative_to(local))) as stream, file.open("rb") as source:
            stream.upload(source, buffer_size=2**22)
