import pickle
import shutil
from pathlib import Path

import pytest

from tests.support import ROOT, retrain, shell
from upl_dist._store import lock
from upl_dist._store.manifest import FORMAT

SHARD = "pairs/bucket-00001-00002.parquet"


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "00002.parquet has"),
        (Path.unlink, "00002.parquet is missing"),
        (lambda path: shutil.copy(path, path.with_name("copy.parquet")), "copy.parquet is not in"),
        (flip_a_byte, "00002.parquet is corrupted"),
    ],
    ids=["truncated", "missing", "extra", "corrupted"],
)
def test_a_damaged_shard_is_refused_by_name(upl, run, harm, message):
    harm(Path(run.uri, SHARD))
    done = upl("train", run, "--force")
    assert done.code == 2 and message in done.err and "upl pairs --force" in done.err
    assert upl("pairs", run, "--force").code == upl("train", run, "--force").code == 0


def test_shards_from_another_prepare_are_refused(upl, run, log, tmp_path):
    other, settings = tmp_path / "other", ["--set", "method=bpr"]
    assert upl("pairs", run, *settings).code == 0
    assert upl("prepare", log, "--out", other, "--set", "split.buckets=2", *settings).code == 0
    assert (
        upl("pairs", other, "--set", "pairs.negatives=8", "--set", "pairs.explain=true").code == 0
    )
    shutil.copytree(f"{run}/pairs", other / "pairs", dirs_exist_ok=True)
    assert "pairs/bucket-00000-00000.parquet has" in upl("train", other).err
    shutil.copy(f"{run}/manifests/pairs.json", other / "manifests")
    assert "pairs comes from another prepare" in upl("train", other).err


@pytest.mark.parametrize("file", ["run.json", "manifests/train.json"])
def test_a_newer_format_is_refused(upl, run, file):
    run.write_json(file, run.read_json(file) | {"format": FORMAT + 1})
    done = upl("recommend", run)
    assert done.code == 2 and "Upgrade upl_dist" in done.err


def test_a_second_job_cannot_write_the_run(upl, run, monkeypatch):
    monkeypatch.setattr(lock, "GRACE_SECONDS", 0.1)
    with lock.hold_lock(run):
        done = upl("train", run, "--force")
    assert done.code == 4 and "Another job" in done.err
    assert upl("train", run).code == 0


def test_no_file_of_a_run_is_loaded_with_pickle(run, upl, monkeypatch, tmp_path):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    retrain(run, {"train.warm_start": run.uri})
    assert upl("evaluate", run).code == upl("export", run, "--out", tmp_path / "out").code == 0
    assert (
        shell("grep", "-rlE", r"import .*pickle|np\.load", "--include=*.py", ROOT / "upl_dist").out
        == ""
    )
