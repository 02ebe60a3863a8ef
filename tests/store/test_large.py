import io

import numpy as np
import psutil
import pyarrow as pa
import pytest

from upl_dist._store.arrays import encode_arrow, join_strings, to_numpy
from upl_dist._store.folder import Damaged, Folder
from upl_dist._store.large import (
    Matrix,
    Numbers,
    map_table,
    read_matrix_rows,
    read_table_blocks,
    write_arrow,
)


@pytest.mark.parametrize("rows", [0, 1, 1001])
def test_a_file_written_by_blocks_is_the_file_written_at_once(tmp_path, rows):
    rng, folder = np.random.default_rng(0), Folder.at(tmp_path)
    wide, thin = (rng.random((rows, width), np.float32) for width in (7, 1))
    whole = {
        "id": pa.array(map(str, range(rows)), "string"),
        "a": wide,
        "n": np.arange(rows),
        "b": thin,
        "x": rng.random(rows),
        "whole": np.arange(rows),
    }
    blocks = {"a": Matrix(7, np.array_split(wide, 5)), "b": Matrix(1, [thin])}
    blocks["n"] = Numbers(np.int64, np.array_split(whole["n"].astype(np.int32), 3))
    blocks["x"] = Numbers(np.float64, [whole["x"]])
    assert write_arrow(folder, "blocks", rows, whole | blocks) == folder.write(
        "whole", encode_arrow(whole)
    )
    assert folder.read("blocks") == folder.read("whole")


def test_too_few_blocks_leave_no_file(tmp_path):
    with pytest.raises(AssertionError):
        write_arrow(Folder.at(tmp_path), "short", 3, {"a": Matrix(2, [np.ones((2, 2))])})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("local", [True, False])
def test_a_large_file_is_checked_and_mapped_wherever_it_is(tmp_path, monkeypatch, local):
    folder, vectors = Folder.at(tmp_path), np.random.default_rng(0).random((70_000, 64), np.float32)
    stamp = write_arrow(folder, "big", len(vectors), {"vector": Matrix(64, [vectors])})
    monkeypatch.setattr(Folder, "is_local", local)
    found = to_numpy(map_table(folder, "big", stamp)["vector"])
    np.testing.assert_array_equal(found, vectors)
    [home] = [
        region.path
        for region in psutil.Process().memory_maps(grouped=False)
        if found.ctypes.data in range(*(int(end, 16) for end in region.addr.split("-")))
    ]
    assert home.startswith("/") and (home == f"{tmp_path}/big") == local
    spans, blocks = zip(*read_table_blocks(folder, "big", stamp), strict=True)
    assert len(spans) == 5 and [row for span in spans for row in span] == list(range(len(vectors)))
    np.testing.assert_array_equal(to_numpy(pa.concat_tables(blocks)["vector"]), vectors)
    with pytest.raises(Damaged, match="corrupted"):
        map_table(folder, "big", {**stamp, "hash": "0"})


def test_strings_are_joined_from_slices():
    texts = pa.array(["a", "", "γ×", "long one", "z"])
    assert join_strings([texts[:2], texts[2:2], texts[2:]], 5) == texts


def test_some_rows_of_a_matrix_are_read_without_the_rest(tmp_path, monkeypatch):
    folder, vectors = Folder.at(tmp_path), np.random.default_rng(0).random((50_000, 9), np.float32)
    ids = pa.array(map(str, range(len(vectors))), "string")
    write_arrow(
        folder, "m", len(vectors), {"id": ids, "vector": Matrix(9, [vectors]), "n": vectors[:, :1]}
    )
    sizes = []

    class Counting(io.BytesIO):
        def read(self, size):
            sizes.append(size)
            return super().read(size)

    data = (tmp_path / "m").read_bytes()
    monkeypatch.setattr(Folder, "opened", lambda *_: pa.PythonFile(Counting(data), "r"))
    found = read_matrix_rows(
        folder, "m", "vector", [range(3), range(700, 1700), range(49_999, 50_000)]
    )
    np.testing.assert_array_equal(found, vectors[np.r_[:3, 700:1700, -1]])
    assert sum(sizes) < len(data) / 20
