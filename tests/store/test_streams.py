from types import SimpleNamespace

import pytest

from upl_dist._store import streams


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
