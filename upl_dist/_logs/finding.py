"""Finds the files that a path, folder, glob or URI stands for."""

import contextlib
import dataclasses
import logging
import posixpath
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache
from urllib.parse import unquote

from pyarrow import fs

from upl_dist._base.errors import UplError
from upl_dist._base.locations import (
    find_path_within,
    format_location,
    get_info,
    list_entries,
    locate,
    make_absolute,
    split_query,
)
from upl_dist._logs.files import File, fingerprint
from upl_dist._logs.warehouses import delta, iceberg, unload
from upl_dist._logs.warehouses.refusing import refuse_hive_transactions

log = logging.getLogger(__name__)

_NOT_DATA = re.compile(
    r"[._]|~\$|(readme|license)(\.\w+)?$|thumbs\.db$|desktop\.ini$|.*\.(csv|txt)\.metadata$", re.I
)
_NONE = fs.FileType.NotFound
_TABLE_MARKS = delta.LOG, "metadata", ".hoodie"
_Marks = dict[str, set[str]]
"""The folders that may be tables, and which of the marks each has."""


def find_files(location: str | Sequence[str]) -> list[File]:
    """Every data file, in order of path. Markers such as _SUCCESS and hidden files are not data."""
    locations = [location] if isinstance(location, str) else location
    marks: _Marks = {}
    files = list(
        {file.path: file for one in locations for file in _list_files(one, marks)}.values()
    )
    for table, table_marks in marks.items():
        if table_marks and (
            within := [f for f in files if f.path.startswith(f"{table}/") and not f.view]
        ):
            others = {file.path for file in within}
            files = [f for f in files if f.path not in others] + _keep_live(
                within, table, table_marks
            )
    if not files:
        raise UplError(
            f"{format_location(', '.join(locations[:3]))} has only a table's deleted files."
        )
    refuse_hive_transactions(files)
    return sorted(unload.drop_manifests(files, whole=False), key=str)


def fingerprint_files(location: str) -> str:
    return fingerprint(find_files(location))


def would_read(location: str, file: str) -> bool:
    """Whether a file, which need not exist yet, is among those that a location stands for."""
    root, pattern = _split_glob(make_absolute(location))
    if (path := find_path_within(file, root)) is None:
        return False
    names = path.split("/") if path else []
    return not any(map(_NOT_DATA.match, names)) and _matches(names, pattern)


def _matches(names: list[str], pattern: list[str]) -> bool:
    """A pattern that matches a folder takes all that is in it."""
    if not (names and pattern):
        return not pattern
    if pattern[0] == "**":
        return any(_matches(names[skipped:], pattern[1:]) for skipped in range(len(names)))
    return fnmatchcase(names[0], pattern[0]) and _matches(names[1:], pattern[1:])


def is_path(name: str) -> bool:
    """Whether what was given as a Spark table is a location instead."""
    if "`" in name:
        return False
    return (
        "/" in name
        or locate(name)[0].get_file_info(make_absolute(f"{name}/{delta.LOG}")).type != _NONE
    )


def _list_files(location: str, marks: _Marks) -> list[File]:
    root, pattern = _split_glob(make_absolute(location))
    filesystem, base = locate(root)
    info = get_info(filesystem, base)
    if info.type == fs.FileType.File and not pattern:
        files = [File(root, base, info.size, info.mtime_ns, {})]
        if unload.is_manifest(files[0]):
            files = unload.read_listed_files(
                files[0], _list_below(root, posixpath.dirname(base), [], {})
            )
    elif info.type != fs.FileType.Directory:
        raise UplError(f"{format_location(location)} does not exist, or is not a file or folder.")
    elif not pattern and filesystem.get_file_info(f"{base}/{delta.LOG}").type != _NONE:
        files = delta.list_live_files(root, base)
    else:
        files = unload.drop_manifests(_list_below(root, base, pattern, marks), whole=not pattern)
    if not files:
        raise UplError(f"{format_location(location)} holds or matches no data files.")
    if any(_is_columnar(file) and not file.view for file in files):
        _find_mark_above(filesystem, base, marks)
    return files


def _keep_live(files: list[File], table: str, marks: set[str]) -> list[File]:
    """Of some files in a folder, those that are not the dead files of a table there."""
    root = files[0].root
    if delta.LOG in marks and any(map(_is_columnar, files)):
        live = {file.path: file for file in delta.list_live_files(root, table)}
        kept = [live.get(f.path, f) for f in files if f.path in live or not _is_columnar(f)]
        return [file for file in kept if "/deletion_vector_" not in file.path]
    if "metadata" in marks and (metadata := iceberg.find_newest_metadata(root, table)):
        ours = f"{table}/data/", f"{table}/metadata/"
        others = [f for f in files if not (_is_columnar(f) or f.path.startswith(ours))]
        if len(others) == len(files):
            return files
        views = iceberg.view_live_files(root, table, metadata)
        return others + [
            dataclasses.replace(f, view=views[f.path]) for f in files if f.path in views
        ]
    if ".hoodie" in marks:
        _warn_of_hudi(table)
    return files


@cache
def _warn_of_hudi(table: str) -> None:
    log.warning(
        "%s is a Hudi table, whose files may hold old and deleted rows. To leave those out, give "
        "its name in Spark's catalog, with input.format=table.",
        table,
    )


def _is_columnar(file: File) -> bool:
    return file.path.endswith((".parquet", ".orc"))


def _find_mark_above(filesystem: fs.FileSystem, path: str, marks: _Marks) -> None:
    """A user may have no right to look there."""
    while (path := posixpath.dirname(path)).strip("/"):
        if path not in marks:
            marks[path] = set()
            with contextlib.suppress(OSError):
                found = filesystem.get_file_info([f"{path}/{mark}" for mark in _TABLE_MARKS])
                marks[path] = {i.base_name for i in found if i.type == fs.FileType.Directory}


def _list_below(root: str, base: str, pattern: list[str], marks: _Marks) -> list[File]:
    return [
        File(root, info.path, info.size, info.mtime_ns, _read_partitions(info.path[len(base) :]))
        for info in _walk(locate(root)[0], base, pattern, marks)
    ]


def _split_glob(uri: str) -> tuple[str, list[str]]:
    """The folder above the first wildcard, and the patterns of the names below it."""
    if uri.startswith("/") and locate(uri)[0].get_file_info(uri).type != _NONE:
        return uri, []
    path, query = split_query(uri)
    names = path.split("/")
    plain = next((n for n, name in enumerate(names) if re.search(r"[*?\[]", name)), len(names))
    return ("/".join(names[:plain]) or "/") + query, names[plain:]


def _walk(
    filesystem: fs.FileSystem, folder: str, pattern: list[str], marks: _Marks
) -> Iterator[fs.FileInfo]:
    any_depth = pattern[:1] == ["**"]
    rest = pattern[1:] if any_depth else pattern
    for info in list_entries(filesystem, folder):
        if info.base_name in _TABLE_MARKS and not info.is_file:
            marks.setdefault(folder, set()).add(info.base_name)
        if _NOT_DATA.match(info.base_name):
            continue
        matches = not rest or fnmatchcase(info.base_name, rest[0])
        if info.is_file and matches and len(rest) <= 1:
            yield info
        elif info.type == fs.FileType.Directory and (matches or any_depth):
            yield from _walk(filesystem, info.path, rest[1:] if matches else pattern, marks)


def _read_partitions(path: str) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in path.split("/")[:-1] if "=" in name)
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}
