"""Writes a file so that it appears whole or not at all, in the way that its store allows."""

import contextlib
import ctypes
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
from pyarrow import fs

from upl_dist._watchdog import note_progress

_FLUSH_BYTES = 2**26
# Before PyArrow 19, a copy on Azure is one request, which the service limits to this size.
_AZURE_COPY_BYTES = 2**28 if int(pa.__version__.partition(".")[0]) < 19 else float("inf")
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
    if filesystem.type_name in ("s3", "gcs"):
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
    draft, on_azure = f"{parent}/.{base}.{uuid.uuid4().hex}", filesystem.type_name == "abfs"
    if not on_azure:
        filesystem.create_dir(parent or "/")
    try:
        with filesystem.open_output_stream(draft, compression=None) as stream:
            yield _pace(stream)
            size = stream.tell()
        if sync:
            sync_to_disk(draft)
        if on_azure:  # Without a hierarchical namespace it has no move.
            copy = (
                filesystem.copy_file
                if size <= _AZURE_COPY_BYTES
                else _make_streaming_copy(filesystem)
            )
            outwait_leases(copy, draft, path)
            filesystem.delete_file(draft)
        else:
            filesystem.move(draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            filesystem.delete_file(draft)
        raise


def sync_to_disk(path: str) -> None:
    with open(path, "rb") as written:
        os.fsync(written)


def _make_streaming_copy(filesystem: fs.FileSystem) -> Callable[[str, str], None]:
    """A copy through this process. Its target is incomplete meanwhile."""

    def copy(source: str, target: str) -> None:
        with (
            filesystem.open_input_file(source) as file,
            filesystem.open_output_stream(target, compression=None) as stream,
        ):
            paced = _Paced(stream)
            while data := file.read_buffer(_FLUSH_BYTES):
                paced.write(data)

    return copy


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
