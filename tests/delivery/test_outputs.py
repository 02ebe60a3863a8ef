"""No output replaces what we did not write, and a failed one leaves the earlier one whole."""

import errno
import itertools
import os
import shutil
import sys
import threading
from pathlib import Path

import pytest

from tests.support import PLAIN, QUICK, ROOT, make_run, sets, shell, write
from upl_dist._serving.lists import tuning
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._store import folder, streams
from upl_dist._store.folder import Folder
from upl_dist._store.lock import hold_lock
from upl_dist._store.model import StoredModel


def snapshot(location):
    """Hidden files too, but for the empty one that is locked."""
    files = (path for path in Path(location).rglob("*") if path.is_file() and path.name != ".lock")
    return {str(path.relative_to(location)): path.read_bytes() for path in files}


class Disk:
    """It fails one write, flush or move, or with `stays_down` every one from that on."""

    def __init__(self, monkeypatch):
        self.fail(None)
        steps = (streams._Paced, "write"), (streams, "sync_to_disk")
        for owner, name in (*steps, (streams, "move_file"), (folder, "move_file")):
            monkeypatch.setattr(owner, name, self._guard(getattr(owner, name)))

    def fail(self, number, stays_down=False):
        self._number, self._stays_down = number, stays_down
        self._count, self.has_failed = itertools.count(), False

    def _guard(self, step):
        def guarded(*arguments):
            is_heartbeat = threading.current_thread().daemon
            is_due = not is_heartbeat and next(self._count) == self._number
            if is_due or (self.has_failed and self._stays_down):
                self.has_failed = True
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return step(*arguments)

        return guarded


OUTPUTS = {
    "csv": ["recommend", "--out", "out/lists.csv"],
    "parquet": ["similar", "--out", "out/lists.parquet"],
    "export": ["export", "--out", "out", "--faiss"],
    "saved model": ["export", "--out", "out", "--saved-model"],
    "candidates": ["recommend", "--out", "out", "--spark"],
    "index": ["recommend", "--out", "out/lists.csv", "--recall", 0.5],
    "report": ["report"],
}
SLOW = "saved model", "candidates"


@pytest.mark.parametrize(
    "output", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in OUTPUTS]
)
def test_whichever_write_fails_the_earlier_output_is_whole(upl, run, tmp_path, monkeypatch, output):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tuning, "TUNING_LISTS", 100)
    command, *options = OUTPUTS[output]
    earlier_k, k = ([], []) if output == "report" else (["--k", 3], ["--k", 5])
    assert upl(command, run, *options, *earlier_k).code == 0
    indexes = list(tmp_path.glob("run/model/*/indexes/*"))
    assert len(indexes) == (output == "index")
    whole_indexes = [index.read_bytes() for index in indexes]
    watched = "run" if output == "report" else "out"
    earlier, disk = snapshot(watched), Disk(monkeypatch)
    for number in itertools.count():
        for index in indexes:
            index.unlink(missing_ok=True)
        disk.fail(number)
        done = upl(command, run, *options, *k)
        if not disk.has_failed:
            break
        assert done.code == 1 and "No space left" in done.err, (number, done.err)
        assert snapshot(watched) == earlier, number
        for index in tmp_path.glob("run/model/*/indexes/*"):
            assert [index.read_bytes()] == whole_indexes
    assert done.code == 0 and number >= 3
    assert output == "report" or snapshot(watched) != earlier


def test_a_swap_that_was_cut_short_is_taken_back_by_the_next_job(upl, run, tmp_path, monkeypatch):
    export, move = ("export", run, "--out", tmp_path / "out"), Folder.move
    assert upl(*export).code == 0
    earlier, disk = snapshot(tmp_path / "out"), Disk(monkeypatch)

    def go_down(self, name, target):
        if target.startswith("user_vectors") and "_draft" in name:
            disk.fail(0, stays_down=True)
        move(self, name, target)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "move", go_down)
        assert upl(*export, "--debias", 1).code == 1
    assert not (tmp_path / "out/_SUCCESS").exists()
    disk.fail(None)
    (tmp_path / "out/.lease").unlink(missing_ok=True)
    monkeypatch.setattr("upl_dist._serving.export.folder._write_tables", lambda *_: sys.exit(9))
    assert upl(*export).code == 9
    assert snapshot(tmp_path / "out") == earlier


def test_a_failed_task_keeps_the_earlier_candidates(upl, spark, trained, tmp_path):
    from upl_dist._spark.lists.recommend import recommend_all

    class FailsLate(Recommender):
        def recommend_to_buckets(self, buckets, k, keep_seen):
            if buckets == [3]:
                raise OSError("No space left")
            return super().recommend_to_buckets(buckets, k, keep_seen)

    model, out = StoredModel(trained), tmp_path / "lists"
    recommend_all(spark, model, str(out), 3, False)
    shutil.copy(out / "part-00000.parquet", out / "part-00009.parquet")
    write(out, "mine", "_notes.txt")
    earlier = snapshot(out)
    with pytest.raises(Exception, match="No space left"):
        recommend_all(spark, model, str(out), 5, False, FailsLate)
    assert snapshot(out) == earlier
    recommend_all(spark, model, str(out), 5, False)
    assert snapshot(out).keys() == earlier.keys() - {"part-00009.parquet"}


def test_two_jobs_do_not_write_one_folder(upl, trained, tmp_path, monkeypatch):
    monkeypatch.setattr("upl_dist._store.lock.GRACE_SECONDS", 0)
    assert upl("export", trained, "--out", tmp_path).code == 0
    with hold_lock(Folder.at(tmp_path)):
        assert upl("export", trained, "--out", tmp_path).code == 4


def test_a_dead_jobs_drafts_are_cleared_and_a_live_ones_stay(upl, trained, tmp_path):
    dies = (
        "import os, sys; from upl_dist._store.outputs import replace_file, replace_folder\n"
        "with replace_file(sys.argv[1]), replace_folder(sys.argv[2], 'export') as draft:\n"
        "    draft.write('model.json', b'{}'); os._exit(0)"
    )
    assert shell(sys.executable, "-c", dies, tmp_path / "a.csv", tmp_path / "export").code == 0
    [dead], [draft] = tmp_path.glob(".a.csv*"), tmp_path.glob("export/_draft*")
    with Folder.at(tmp_path).writing("a.csv"):
        assert upl("recommend", trained, "--out", tmp_path / "a.csv").code == 0
        assert not dead.exists() and len(list(tmp_path.glob(".a.csv*"))) == 1
    assert upl("export", trained, "--out", tmp_path / "export").code == 0 and not draft.exists()


@pytest.fixture(scope="module")
def shop(spark, log, tmp_path_factory):
    """A run of a folder of logs, with some other files about."""
    root = tmp_path_factory.mktemp("shop")
    write(root, log.read_bytes(), "logs/clicks.csv")
    write(root, "user,item,rank,score\nu1,i1,1,0.5\n", "shown.csv")
    write(root, "precious", "notes/notes.txt")
    (root / "link.csv").symlink_to(root / "logs/clicks.csv")
    make_run(root / "logs", root / "run", PLAIN | {"method": "bpr", "train.epochs": 1})
    return root


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("recommend run --out logs/clicks.csv", "would change the run's log"),
        ("recommend run --out link.csv", "would change the run's log"),
        ("recommend run --out logs/lists.csv", "would change the run's log"),
        ("similar run --out logs/lists --spark", "would change the run's log"),
        ("export run --out logs/export", "would change the run's log"),
        ("recommend run --deny shown.csv --out shown.csv", "would change --deny"),
        ("recommend run --history sh*.csv --out shop.csv", "would change --history"),
        ("recommend run --out notes/notes.txt", "holds no earlier lists"),
        ("recommend run --out notes", "is a folder"),
        ("recommend run --out notes --spark", "holds no earlier recommendations"),
        ("export run --out notes", "holds no earlier export"),
        ("recommend run --out run/items/items.parquet", "is the run's own"),
        ("export run --out run/model/export", "is the run's own"),
        ("export run --out run", "cannot hold both"),
        ("promote run --to run/pairs/current", "is the run's own"),
        ("pack notes.tar.gz", "holds no earlier packed environment"),
        ("run logs --out new --promote both --candidates both", "cannot hold both"),
        ("run logs --out new --promote both/current --candidates both", "cannot hold both"),
        ("run logs --out new --candidates logs/lists", "would change the log"),
        ("run logs --out logs/run", "lies within the log"),
    ],
)
def test_what_is_not_an_earlier_output_is_never_replaced(upl, shop, monkeypatch, arguments, said):
    monkeypatch.chdir(shop)
    write(shop, "precious", "notes.tar.gz")
    before = snapshot(shop)
    done = upl(*arguments.split(), *sets(QUICK) * arguments.startswith("run"))
    assert done.code == 2 and said in done.err, done.err
    assert snapshot(shop) == before


def test_earlier_lists_and_places_beside_a_log_may_be_written(upl, shop, tmp_path):
    for out in (tmp_path / "a.csv", tmp_path / "a.parquet", shop / "logs/_lists.csv"):
        for command in ("recommend", "similar", "recommend"):
            assert upl(command, shop / "run", "--out", out).code == 0
    out.unlink()


@pytest.mark.parametrize(
    "command",
    [
        "recommend --min-new 2",
        "similar --min-new 2",
        "shift run",
        pytest.param("export --out out --faiss --saved-model", marks=pytest.mark.slow),
    ],
)
def test_a_k_of_any_size_gives_all_items(upl, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/store/format-1-features/run", "run")
    name, *options = command.split()
    huge, whole = (upl(name, "run", *options, "--k", k) for k in (2**63, 999))
    assert huge.code == 0 and huge.out.replace(str(2**63), "999") == whole.out
