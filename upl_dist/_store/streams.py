"""Writes a file so that it appears whole or not at all, in the way that its store allows."""

import contextlib
import ctypes
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import xxhash
from pyarrow import fs

from upl_dist._base.locations import get_info, list_entries
from upl_dist._base.watchdog import note_progress
from upl_dist._store.processes import has_ended, identify_machine

_FLUSH_BYTES = 2**26
# A copy within a store is one request, which S3 limits, and so does Azure before PyArrow 19.
_COPY_BYTES = {"s3": 5 * 10**9} | ({"abfs": 2**28} if pa.__version__.startswith("18.") else {})
_WITHOUT_DRAFTS = ("s3", "gcs")
_ABANDONED_SECONDS = 3600
_LEASED = re.compile(r"Azure Error: \[Lease|^Failed to delete (a blob|blobs): ")
_LEASE_SECONDS = 15


class _Paced:
    """Arrow uploads in the background, and would queue all that a slow link has yet to take."""

    closed = False

    def __init__(self, stream: pa.NativeFile) -> None:
        self._stream, self._pending = stream, 0

    def write(self, data: Any) -> None:
        rest = pa.py_buffer(data)
        while len(rest):
            room = min(len(rest), _FLUSH_BYTES - self._pending)
            part, rest = rest[:room], rest[room:]
            self._stream.write(part)
            self._pending += len(part)
            if self._pending == _FLUSH_BYTES:
                self.flush()
            note_progress()

    def flush(self) -> None:
        self._stream.flush()
        self._pending = 0

    def close(self) -> None:
        """Whoever opened the stream decides whether it is closed."""


def _pace(stream: pa.NativeFile) -> pa.NativeFile:
    return pa.PythonFile(_Paced(stream), "w")


def write_whole_file(
    filesystem: fs.FileSystem, path: str, sync: bool
) -> contextlib.AbstractContextManager[pa.NativeFile]:
    """`sync` is for a local file that must outlast a crash of the machine."""
    if filesystem.type_name in _WITHOUT_DRAFTS:
        return _upload(filesystem, path)
    return _write_draft(filesystem, path, sync)


@contextlib.contextmanager
def _upload(filesystem: fs.FileSystem, path: str) -> Iterator[pa.NativeFile]:
    """There an object appears only when its upload ends, and a move is a copy of at most 5 GB."""
    stream = filesystem.open_output_stream(path, compression=None)
    try:
        yield _pace(stream)
    except BaseException:
        # Arrow cannot abort an upload, and completes one that is closed or collected. So this one
        # is never let go of, and ends as that of a killed process does.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(stream))
        with contextlib.suppress(OSError):
            stream.flush()
        raise
    stream.close()


@contextlib.contextmanager
def _write_draft(filesystem: fs.FileSystem, path: str, sync: bool) -> Iterator[pa.NativeFile]:
    parent, _, base = path.rpartition("/")
    draft = f"{parent}/.{base}.{_digest_machine()}{os.getpid():08x}{uuid.uuid4().hex[:8]}"
    if filesystem.type_name != "abfs":
        filesystem.create_dir(parent or "/")
    try:
        with filesystem.open_output_stream(draft, compression=None) as stream:
            yield _pace(stream)
            written = stream.tell()
        if sync:
            sync_to_disk(draft)
        if (stored := filesystem.get_file_info(draft).size) != written:
            raise OSError(f"{path} got {stored or 0:,} of its {written:,} bytes")
        move_file(filesystem, draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            filesystem.delete_file(draft)
        raise


def _digest_machine() -> str:
    return xxhash.xxh3_64_hexdigest(identify_machine().encode())


def clear_dead_drafts(filesystem: fs.FileSystem, folder: str, names: str) -> None:
    """Those of the files whose names match a pattern. Another machine's must have lain idle."""
    if filesystem.type_name in _WITHOUT_DRAFTS:
        return
    draft = re.compile(rf"\.(?:{names})\.(?P<machine>[0-9a-f]{{16}})(?P<pid>[0-9a-f]{{8}})\w{{8}}")
    for info in list_entries(filesystem, folder):
        if not (info.is_file and (owner := draft.fullmatch(info.base_name))):
            continue
        if owner["machine"] == _digest_machine():
            is_dead = has_ended(int(owner["pid"], 16))
        else:
            is_dead = time.time() - info.mtime_ns / 1e9 > _ABANDONED_SECONDS
        if is_dead:
            with contextlib.suppress(OSError):
                filesystem.delete_file(info.path)


def sync_to_disk(path: str) -> None:
    with open(path, "rb") as written:
        os.fsync(written)


def move_file(filesystem: fs.FileSystem, source: str, target: str) -> None:
    """In place of any other file, which stays if that fails."""
    store = filesystem.type_name
    if store == "hdfs":
        _move_in_two_steps(filesystem, source, target)
    elif store in _COPY_BYTES and (filesystem.get_file_info(source).size or 0) > _COPY_BYTES[store]:
        outwait_leases(partial(_copy_through_here, filesystem), source, target)
        outwait_leases(filesystem.delete_file, source)
    elif store == "abfs":  # Without a hierarchical namespace it has no move.
        outwait_leases(filesystem.copy_file, source, target)
        outwait_leases(filesystem.delete_file, source)
    else:
        filesystem.move(source, target)


def name_set_aside(path: str) -> str:
    """Where a file on HDFS is while it is being replaced, and so where readers also look."""
    parent, slash, base = path.rpartition("/")
    return f"{parent}{slash}.{base}.old"


def _move_in_two_steps(filesystem: fs.FileSystem, source: str, target: str) -> None:
    """HDFS renames onto no file, and Arrow would delete the target first."""
    set_aside = name_set_aside(target)
    if get_info(filesystem, target).is_file:
        filesystem.move(target, set_aside)
    try:
        filesystem.move(source, target)
    except OSError:
        with contextlib.suppress(OSError):
            filesystem.move(set_aside, target)
        raise
    with contextlib.suppress(OSError):
        filesystem.delete_file(set_aside)


def _copy_through_here(filesystem: fs.FileSystem, source: str, target: str) -> None:
    """On Azure, the target is incomplete meanwhile."""
    with filesystem.open_input_file(source) as file, _upload(filesystem, target) as stream:
        shutil.copyfileobj(file, stream, _FLUSH_BYTES)


def outwait_leases(change: Callable[..., None], *paths: str) -> None:
    """Arrow leases an Azure blob to delete it, and a job killed just then leaves the lease."""
    for _ in range(_LEASE_SECONDS + 1):
        try:
            return change(*paths)
        except OSError as error:
            if not _LEASED.search(str(error)):
                raise
        time.sleep(1)
    return change(*paths)
