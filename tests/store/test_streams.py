import contextlib
import os
from types import SimpleNamespace

import pytest
from pyarrow import fs

from upl_dist._store import streams
from upl_dist._store.folder import Folder


class SlowUpload:
    """Keeps what it is given until it is flushed, as Arrow does on a slow link."""

    def __init__(self):
        self.queued, self.most, self.sent, self.closed = b"", 0, b"", False

    def write(self, data):
        self.queued += data.to_pybytes()
        self.most = max(self.most, len(self.queued))

    def flush(self):
        self.sent, self.queued = self.sent + self.queued, b""

    def close(self):
        self.flush()
        self.closed = True


@pytest.mark.parametrize("sizes", [[1000], [7] * 150, [99, 0, 1, 250]])
def test_little_waits_in_memory_for_a_slow_link(monkeypatch, sizes):
    monkeypatch.setattr(streams, "_FLUSH_BYTES", 100)
    upload, parts = SlowUpload(), [bytes([n]) * size for n, size in enumerate(sizes)]
    store = SimpleNamespace(type_name="s3", open_output_stream=lambda *_, **__: upload)
    with streams.write_whole_file(store, "file", sync=False) as stream:
        for part in parts:
            stream.write(part)
    assert upload.closed and upload.most == 100 and upload.sent == b"".join(parts)


class Hdfs:
    """A local folder that moves as Arrow does on HDFS, and loses its connection at one step."""

    type_name = "hdfs"

    def __init__(self, last_step):
        self._local, self._steps_left = fs.LocalFileSystem(), last_step

    def __getattr__(self, name):
        return getattr(self._local, name)

    def _step(self):
        self._steps_left -= 1
        if self._steps_left < 0:
            raise OSError("HDFS connection lost")

    def delete_file(self, path):
        self._step()
        self._local.delete_file(path)

    def move(self, source, target):
        if os.path.exists(target):
            self.delete_file(target)
        self._step()
        self._local.move(source, target)


@pytest.mark.parametrize("last_step", range(4))
def test_a_file_on_hdfs_is_the_old_or_the_new_wherever_its_move_ends(
    tmp_path, monkeypatch, last_step
):
    folder, store = Folder("hdfs://namenode/current"), Hdfs(last_step)
    monkeypatch.setattr("upl_dist._store.folder.locate", lambda _: (store, str(tmp_path)))
    (tmp_path / "pointer.json").write_text("old")
    wanted = b"old"
    with contextlib.suppress(OSError):
        folder.write("pointer.json", b"new")
        wanted = b"new"
    assert folder.exists("pointer.json") and folder.read("pointer.json") == wanted
    store = Hdfs(9)
    folder.write("pointer.json", b"next")
    folder.remove("pointer.json")
    assert not folder.exists("pointer.json")
