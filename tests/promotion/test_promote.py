import json
import shutil
from functools import partial
from pathlib import Path

import pytest

from benchmarks import faults
from tests.promotion.days import BPR, ROWS, YESTERDAY, name_current
from tests.support import QUICK, make_run, sets, table
from upl_dist import UplError, load
from upl_dist._base.errors import RunLocked
from upl_dist._promotion.log_checks import find_missing_days
from upl_dist._store.pointer import Pointer
from upl_dist._store.run import Run


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_pointer_stands_for_its_run_wherever_that_is_only_read(upl, runs, tmp_path):
    done = upl("promote", "runs/tuesday", "--to", "current")
    assert done.code == 0 and done.err.count(" passed: ") == 11, done.err
    assert load("current").recommend("u1").equals(load("runs/tuesday").recommend("u1"))
    for command, *more in (["recommend"], ["similar", "--item", "i1"], ["evaluate"], ["report"]):
        assert upl(command, "current", *more).out == upl(command, "runs/tuesday", *more).out != ""
    assert upl("export", "current", "--out", "export").code == 0
    assert json.loads(upl("shift", "current", "runs/tuesday", "--json").out)["overlap"] == 1
    refused = upl("train", "current")
    assert refused.code == 2 and "is a pointer" in refused.err
    (tmp_path / "moved").mkdir()
    for name in ("runs", "current"):
        shutil.move(name, "moved")
    assert Pointer.find("moved/current").get_current() == Run.open("moved/runs/tuesday")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "check"),
    [
        (faults.cut_off, "size of the log"),
        (partial(faults.shuffle, column="user"), "clicks kept"),
        (partial(faults.shuffle, column="item"), "recall"),
        (faults.lose_a_day, "missing days"),
        (faults.thin_last_day, "last day"),
    ],
)
def test_a_bad_night_fails_and_changes_nothing(upl, runs, tmp_path, spoil, check):
    make_run(spoil(ROWS), runs / "bad", BPR)
    before = snapshot(tmp_path)
    done = upl("promote", "runs/bad", "--to", "current")
    assert done.code == 5 and f'The check "{check}" failed' in done.err, done.err
    (runs / "bad/warnings.json").unlink()  # It notes the refusal.
    assert snapshot(tmp_path) == {
        k: v for k, v in before.items() if k != runs / "bad/warnings.json"
    }
    forced = upl("promote", "runs/bad", "--to", "current", "--force")
    assert forced.code == 0 and "Promoted by force" in forced.err and name_current(upl) == "bad"
    assert upl("promote", "--undo", "--to", "current").code == 0 and name_current(upl) == "monday"


@pytest.mark.parametrize(
    "setting",
    ["baseline_ratio=9", "clicks_ratio=2", "coverage_ratio=2", "overlap=0.99", "recall_ratio=2"],
)
def test_each_threshold_can_be_set(upl, runs, setting):
    done = upl("promote", "runs/tuesday", "--to", "current", "--set", f"promotion.min_{setting}")
    assert done.code == 5 and f"promotion.min_{setting.replace('=', ' is ')}." in done.err


def test_a_first_run_must_match_the_baselines(upl, runs):
    assert upl("train", "runs/tuesday", *sets({"train.trend": -3})).code == 0
    done = upl("promote", "runs/tuesday", "--to", "other")
    assert done.code == 5 and "baseline: lately popular" in done.err and not Path("other").exists()


def test_mistakes_are_refused_by_name(upl, runs):
    for arguments, said in (
        (["--to", "current"], "either a RUN or --undo"),
        (["--undo", "--to", "current"], "no earlier run"),
        (["--undo", "--to", "nowhere"], "is not a pointer"),
        (["runs/tuesday", "--to", "runs/monday"], "exists and is not a pointer"),
    ):
        done = upl("promote", *arguments)
        assert done.code == 2 and said in done.err
    served = upl("train", "runs/monday", "--set", "train.dim=4")
    assert served.code == 2 and "is the current run of" in served.err
    shutil.rmtree("runs/monday")
    with pytest.raises(UplError, match="which is gone"):
        load("current")
    assert upl("promote", "runs/tuesday", "--to", "current").code == 2
    assert upl("promote", "runs/tuesday", "--to", "current", "--force").code == 0
    assert "Cannot go back" in upl("promote", "--undo", "--to", "current").err


def test_a_pointer_that_moved_during_the_checks_is_left_alone(upl, runs):
    with pytest.raises(RunLocked, match="meanwhile"):
        Pointer.find("current").advance(Run.open("runs/tuesday"), expected=[], forced=False)
    assert name_current(upl) == "monday"


def test_days_that_leave_a_window_are_not_missing():
    before = dict.fromkeys(range(10), 100)
    assert find_missing_days(dict.fromkeys(range(3, 13), 100) | {3: 25}, before) == []
    assert find_missing_days(before | {4: 49, 5: 50, 9: 0}, before) == [4, 9]


@pytest.mark.slow
def test_the_daily_job_starts_from_the_pointer_and_serves_only_what_passed(
    upl, spark, tmp_path, monkeypatch
):
    def run_night(name, rows):
        if not Path(f"{name}.csv").exists():
            rows.to_csv(f"{name}.csv", index=False)
        settings = sets(QUICK | BPR | {"train.warm_start": "current"})
        outputs = "--out", f"runs/{name}", "--promote", "current", "--candidates", "lists"
        return upl("run", f"{name}.csv", *outputs, *settings)

    monkeypatch.chdir(tmp_path)
    for name, rows, start in (("monday", YESTERDAY, "starts cold"), ("tuesday", ROWS, "/monday")):
        done, again = run_night(name, rows), run_night(name, rows)
        assert done.code == again.code == 0 and start in done.err, done.err + again.err
        assert again.err.count("up to date") == 3 and name_current(upl) == name
    lists = snapshot(tmp_path / "lists")
    assert run_night("wednesday", faults.shuffle(faults.cut_off(ROWS), "item")).code == 5
    assert snapshot(tmp_path / "lists") == lists and name_current(upl) == "tuesday"

    assert upl("promote", "--undo", "--to", "current").code == 0
    assert table(tmp_path, "lists").sort_by("user") == list_all("runs/monday")
    again = run_night("tuesday", ROWS)
    assert again.code == 5 and "was rolled back" in again.err and name_current(upl) == "monday"
    assert table(tmp_path, "lists").sort_by("user") == list_all("runs/monday")


def list_all(run):
    return load(run).recommend(table(run, "users")["id"].sort())
