"""Iceberg tables. Only one whose files are all live can be read without Spark's catalog."""

import json
import re

from pyarrow import fs

from upl_dist._errors import UplError
from upl_dist._locations import list_entries, locate
from upl_dist._logs.files import File, explain_read_errors

_VERSION = re.compile(r"v?(\d+)[-.].*metadata\.json(\.gz)?")
_MOST_BYTES = 2**28


def find_newest_metadata(root: str, table: str) -> File | None:
    """None if the folder is no Iceberg table."""
    found = list_entries(locate(root)[0], f"{table}/metadata")
    versions = {int(m[1]): info for info in found if (m := _VERSION.fullmatch(info.base_name))}
    info = versions[max(versions)] if versions else None
    return info and File(root, info.path, info.size, info.mtime_ns, {})


def refuse_unless_all_live(metadata: File, table: str) -> None:
    with explain_read_errors(metadata), metadata.stream() as stream:
        try:
            state = json.loads(stream.read(_MOST_BYTES))
            by_id = {
                snapshot["snapshot-id"]: snapshot["summary"] for snapshot in state["snapshots"]
            }
            summary = by_id[state["current-snapshot-id"]]
            live, deletes = (int(summary[f"total-{kind}-files"]) for kind in ("data", "delete"))
        except (ValueError, KeyError, TypeError, RecursionError):
            live, deletes = -1, 0
    below = fs.FileSelector(f"{table}/data", allow_not_found=True, recursive=True)
    found = locate(metadata.root)[0].get_file_info(below)
    if deletes or live != sum(i.is_file and i.base_name[0] not in "._" for i in found):
        raise UplError(
            f"{table} is an Iceberg table, and its files may hold deleted rows. Give its name in "
            "Spark's catalog instead of a path, with input.format=table."
        )
