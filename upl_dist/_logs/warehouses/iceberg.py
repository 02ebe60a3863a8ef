"""The live files of an Iceberg table. The library `pyiceberg` plans the scan; we read the rows."""

import re
from typing import Any

from pyarrow import fs

from upl_dist._base.errors import UplError
from upl_dist._base.locations import list_entries, locate
from upl_dist._logs.files import TableView, ViewColumn, list_leaves, read_field_id
from upl_dist._logs.warehouses.refusing import USE_THE_CATALOG, refuse_on_failure

_VERSION = re.compile(r"v?(\d+)[-.].*metadata\.json(\.gz)?")


def find_newest_metadata(root: str, table: str) -> str | None:
    """None if the folder is no Iceberg table."""
    found = list_entries(locate(root)[0], f"{table}/metadata")
    versions = {int(m[1]): info.path for info in found if (m := _VERSION.fullmatch(info.base_name))}
    return versions[max(versions)] if versions else None


def view_live_files(root: str, table: str, newest: str) -> dict[str, TableView]:
    """By their paths on the file system of the location `root`, as `table` and `newest` are."""
    try:
        from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO
        from pyiceberg.serializers import FromInputFile
        from pyiceberg.table import DataScan
    except ImportError:
        raise UplError(
            f"{table} is an Iceberg table, whose files include deleted rows. To read it, run "
            f"pip install 'upl_dist[iceberg]'. {USE_THE_CATALOG}"
        ) from None
    filesystem = locate(root)[0]

    def find_here(location: str) -> str:
        """A table may have been copied. Nothing outside its folder is ever opened."""
        below = location.removeprefix(metadata.location.rstrip("/") + "/")
        if below == location or ".." in below.split("/"):
            raise ValueError("it has files outside its folder")
        return f"{table}/{below}"

    class WithinTheFolder(PyArrowFileIO):
        def new_input(self, location: str) -> Any:
            return PyArrowFile(location, find_here(location), filesystem)

    with refuse_on_failure("Iceberg", table):
        metadata = FromInputFile.table_metadata(PyArrowFile(newest, newest, filesystem))
        tasks = list(DataScan(metadata, WithinTheFolder()).plan_files())
        if any(task.delete_files for task in tasks):
            raise ValueError("it has delete files")
        paths = [find_here(task.file.file_path) for task in tasks]
        if any(info.type != fs.FileType.File for info in filesystem.get_file_info(paths)):
            raise ValueError("some of its files are missing")
        leaves = list_leaves(metadata.schema().as_arrow())
    columns = tuple(
        ViewColumn(".".join(names), names, read_field_id(fields[-1]))
        for fields in leaves
        if (names := tuple(field.name for field in fields))
    )
    return dict.fromkeys(paths, TableView(columns, b"", needs_field_ids=len(metadata.schemas) > 1))
