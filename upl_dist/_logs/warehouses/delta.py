"""The live files of a Delta table. The library `deltalake` replays its log; we read the rows."""

import contextlib
import re
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import fs

from upl_dist._base.errors import UplError
from upl_dist._base.locations import locate
from upl_dist._logs.files import File, TableView, ViewColumn, list_leaves, read_field_id
from upl_dist._logs.warehouses.refusing import USE_THE_CATALOG, refuse_on_failure

LOG = "_delta_log"
_PHYSICAL_NAME = b"delta.columnMapping.physicalName"
_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "typeWidening"}
_FEATURES |= {"vacuumProtocolCheck", "variantType", "variantShredding"}


def list_live_files(root: str, table: str) -> list[File]:
    """`table` is a path on the file system of the location `root`."""
    try:
        import deltalake
    except ImportError:
        raise UplError(
            f"{table} is a Delta table, whose files include deleted rows. To read it, run "
            f"pip install 'upl_dist[delta]'. {USE_THE_CATALOG}"
        ) from None
    filesystem = locate(root)[0]
    with _open_locally(filesystem, table) as folder, refuse_on_failure("Delta", table):
        opened = deltalake.DeltaTable(folder)
        features = {f.removesuffix("-preview") for f in opened.protocol().reader_features or ()}
        if unknown := features - _FEATURES:
            raise ValueError(f"it needs the feature {min(unknown)}")
        if "deletionVectors" in features and folder != table:
            _copy_vectors(filesystem, table, folder)
        deleted = dict(_read_deletions(opened)) if "deletionVectors" in features else {}
        added = pa.table(opened.get_add_actions(flatten=False))
        by_id = opened.metadata().configuration.get("delta.columnMapping.mode") == "id"
        leaves = list_leaves(pa.schema(opened.schema().to_arrow()))
        view = TableView(tuple(_describe_column(f, by_id) for f in leaves), b"", by_id)
    kept = {"path", "size_bytes", "modification_time", "partition"} & set(added.column_names)
    return [
        _describe_file(root, table, add, view, deleted) for add in added.select(kept).to_pylist()
    ]


def _describe_file(
    root: str, table: str, add: dict[str, Any], view: TableView, deleted: dict[str, bytes]
) -> File:
    path = unquote(add["path"])
    if re.match(r"[a-z][\w+.-]*:/|/", path):  # A shallow clone's files are another table's.
        raise UplError(f"The Delta table {table} has files outside its folder. {USE_THE_CATALOG}")
    logical = {stored[0]: name for name, stored, _ in view.columns if len(stored) == 1}
    given = (add.get("partition") or {}).items()
    partitions = {logical.get(k, k): None if v is None else str(v) for k, v in given}
    in_file = tuple(column for column in view.columns if column.name not in partitions)
    view = view._replace(columns=in_file, deleted=deleted.get(path.rpartition("/")[2], b""))
    return File(
        root, f"{table}/{path}", add["size_bytes"], add["modification_time"], partitions, view
    )


def _describe_column(fields: Sequence[pa.Field], by_id: bool) -> ViewColumn:
    stored = ((f.metadata or {}).get(_PHYSICAL_NAME, f.name.encode()).decode() for f in fields)
    field_id = read_field_id(fields[-1], b"delta.columnMapping.id") if by_id else None
    return ViewColumn(".".join(field.name for field in fields), tuple(stored), field_id)


def _read_deletions(opened: Any) -> Iterator[tuple[str, bytes]]:
    """Each file's own name, which is unique in a table, and its deletion vector."""
    for batch in pa.RecordBatchReader.from_stream(opened.deletion_vectors()):
        for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            bits = np.packbits(~kept.values.to_numpy(zero_copy_only=False))
            yield unquote(uri.as_py()).rpartition("/")[2], zlib.compress(bits.tobytes())


@contextlib.contextmanager
def _open_locally(filesystem: fs.FileSystem, table: str) -> Iterator[str]:
    """A remote log is copied, so that one client, with one set of credentials, talks to a store."""
    if filesystem.type_name == "local":
        yield table
        return
    found = filesystem.get_file_info(fs.FileSelector(f"{table}/{LOG}", recursive=True))
    names = {info.path[len(table) + 1 :]: info.base_name for info in found if info.is_file}
    checkpoints = [
        log_name[:20] for log_name in names.values() if re.match(r"\d{20}\.checkpoint", log_name)
    ]
    # The newest may be half written.
    since = min(sorted(set(checkpoints))[-2:]) if len(set(checkpoints)) > 1 else ""
    with tempfile.TemporaryDirectory() as folder:
        for name, log_name in names.items():
            if log_name >= since or not re.match(r"\d{20}\.", log_name) or "_sidecars/" in name:
                _copy(filesystem, table, name, folder)
        yield folder


def _copy_vectors(filesystem: fs.FileSystem, table: str, folder: str) -> None:
    for info in filesystem.get_file_info(fs.FileSelector(table, recursive=True)):
        if info.is_file and info.base_name.startswith("deletion_vector_"):
            _copy(filesystem, table, info.path[len(table) + 1 :], folder)


def _copy(filesystem: fs.FileSystem, table: str, name: str, folder: str) -> None:
    if ".." not in name.split("/"):
        local = fs.LocalFileSystem()
        local.create_dir(f"{folder}/{name}".rpartition("/")[0])
        fs.copy_files(f"{table}/{name}", f"{folder}/{name}", filesystem, local)
