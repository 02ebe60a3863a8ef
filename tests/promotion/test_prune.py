import os
import pickle
import shutil
from pathlib import Path

import pytest

from tests.promotion.days import name_current
from tests.support import retrain, write
from upl_dist import load
from upl_dist._store.lock import hold_lock
from upl_dist._store.run import Run

USERS = [f"u{n}" for n in range(400)]


def add_runs(*names):
    """Copies that are newer than the runs so far, and were never promoted."""
    for name in names:
        shutil.copytree("runs/tuesday", f"runs/{name}", ignore=shutil.ignore_patterns("pointers.*"))
        os.utime(f"runs/{name}/run.json")


def test_pruning_spares_what_a_pointer_a_warm_start_or_a_job_needs(upl, runs):
    assert upl("promote", "runs/tuesday", "--to", "current").code == 0
    add_runs("old", "start", "busy", "newest")
    assert upl("train", "runs/newest", "--set", "train.warm_start=runs/start").code == 0
    (runs / "notes").mkdir()
    os.symlink(runs / "old", runs / "link")
    everything = set(os.listdir(runs))
    with hold_lock(Run.open("runs/busy")):
        assert upl("prune", runs, "--keep", 1, "--dry-run").out.count("Would remove") == 1
        assert set(os.listdir(runs)) == everything
        assert upl("prune", runs, "--keep", 1).code == 0
    assert set(os.listdir(runs)) == everything - {"old"}
    assert upl("promote", "--undo", "--to", "current").code == 0 and name_current(upl) == "monday"
    assert "the last to be rolled back" in upl("prune", runs, "--keep", 1).out
    assert upl("prune", "runs/monday", "--keep", 1).code == 2


@pytest.mark.parametrize(
    "spoil",
    [
        lambda: os.rename("current", "unmounted"),
        lambda: Path("current/pointer.json").write_text("{"),
        lambda: Path("current/pointer.json").write_text('{"format": 9}'),
        lambda: Path("runs/monday/pointers.json").write_text("[]"),
    ],
    ids=["missing", "cut short", "newer", "the run's record"],
)
def test_a_run_is_kept_if_its_pointer_cannot_be_read(upl, runs, spoil):
    add_runs("newest")
    spoil()
    assert upl("prune", runs, "--keep", 1).code == 0
    assert set(os.listdir(runs)) == {"monday", "newest"}


def test_failed_nights_do_not_push_out_the_last_model(upl, runs):
    add_runs("good", "failed")
    os.remove("runs/failed/manifests/train.json")
    assert upl("prune", runs, "--keep", 1).code == 0
    assert set(os.listdir(runs)) == {"monday", "good", "failed"}


def test_only_the_runs_own_files_are_removed(upl, runs, tmp_path):
    add_runs("newest")
    old = runs / "tuesday"
    mine = [write(old, "mine", name) for name in ("notes.txt", "pairs/notes.txt", "a/b/.hidden")]
    kept = write(tmp_path, "mine", "elsewhere/bucket-00000.parquet")
    shutil.rmtree(old / "users")
    (old / "users").symlink_to(tmp_path / "elsewhere")
    assert upl("promote", "runs/newest", "--to", old / "live").code == 0
    assert "but for what is not the run's" in upl("prune", runs, "--keep", 1).out
    left = {str(path) for path in old.rglob("*") if path.is_file() and "live" not in path.parts}
    assert left == set(mine) and Path(kept).exists()
    assert name_current(upl, old / "live") == "newest"


def test_a_stage_that_is_redone_sets_a_users_file_aside(upl, runs):
    write(runs, "mine", "tuesday/pairs/notes.txt")
    assert upl("pairs", "runs/tuesday", "--force").code == 0
    assert (runs / "tuesday/set-aside/1/pairs/notes.txt").read_text() == "mine"


def test_a_loaded_model_goes_on_serving(upl, runs, monkeypatch):
    monkeypatch.setattr("upl_dist._store.large._SMALL", 2**14)
    wanted = load("runs/tuesday").recommend(USERS)
    model = load("runs/tuesday")
    copy = pickle.loads(pickle.dumps(model))
    add_runs("newest")
    assert upl("prune", runs, "--keep", 1).code == 0 and not (runs / "tuesday").exists()
    assert model.recommend(USERS) == wanted and len(model.similar_items("i1")) == 10
    shutil.copytree("runs/monday", "runs/tuesday")  # Other files of the same names.
    assert copy.recommend(USERS) == wanted


def test_a_kept_run_can_be_trained_without_its_start(upl, runs):
    add_runs("start", "kept")
    retrain(Run.open("runs/kept"), {"train.warm_start": "runs/start"})
    shutil.rmtree("runs/start")
    assert "up to date" in upl("train", "runs/kept").err
    done = upl("train", "runs/kept", "--set", "train.epochs=2")
    assert done.code == 0 and "has been removed, so this starts cold" in done.err
    assert "up to date" in upl("train", "runs/kept").err
    assert upl("train", "runs/kept", "--set", "train.warm_start=runs/mistyped").code == 2
