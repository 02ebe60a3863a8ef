import json

import pytest

from tests.support import QUICK, contents, sets, table, write


def test_run_makes_everything_and_a_rerun_redoes_only_what_changed(spark, upl, log, tmp_path):
    def current(*more):
        done = upl("run", log, "--out", tmp_path / "run", *sets(QUICK), *more)
        assert done.code == 0 and "A list of 20 finds" in done.out
        return [line.split(":")[0] for line in done.err.splitlines() if "up to date" in line]

    assert current() == []
    assert (
        json.loads((tmp_path / "run/metrics.json").read_text())["metrics"]["all"]["recall@20"] > 0.3
    )
    assert (tmp_path / "run/report.html").exists()
    assert current() == ["prepare", "relevance", "pairs", "train"]
    assert current("--set", "train.dim=4") == ["prepare", "relevance", "pairs"]
    assert current("--set", "pairs.negatives=2") == ["prepare", "relevance"]
    assert current("--set", "seed=5") == []


def test_a_changed_log_is_read_again(spark, upl, tmp_path):
    for clicks in ("a,x\nb,y\n", "a,x\nb,y\nc,z\n"):
        assert (
            upl("prepare", write(tmp_path, "user,item\n" + clicks), "--out", tmp_path / "run").code
            == 0
        )
    assert len(table(tmp_path / "run", "users")) == 3


def test_a_later_stage_refuses_to_change_an_earlier_one(upl, run):
    done = upl("train", run, "--set", "pairs.negatives=3")
    assert done.code == 2 and "Run `upl pairs`" in done.err
    assert run.config().pairs.negatives == 8


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("", [], "is empty"),
        ("user,item\n", [], "no rows"),
        ("user,price,colour\na,1,red\n", [], "Set input.item"),
        ("user,item\na,b\n", ["--set", "input.user=who"], "no column 'who'"),
        ("user,item\na,b\n", ["--set", "train.epoch=1"], "Did you mean train.epochs"),
        ("user,item\na,b\n", ["--workers", "0"], "--workers"),
    ],
)
def test_a_mistake_exits_2_with_one_line_and_leaves_nothing(upl, tmp_path, text, more, message):
    done = upl("run", write(tmp_path, text), "--out", tmp_path / "run", *more)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("theta", ["0", "1.5", "-0.1", "nan", "high", ""])
def test_a_theta_outside_its_range_is_refused(upl, log, tmp_path, theta):
    file = write(tmp_path, f"item,theta\ni0,0.5\ni1,{theta}\n")
    done = upl("run", log, "--out", tmp_path / "run", "--set", f"propensity.file={file}")
    assert done.code == 2 and "'i1'" in done.err and "(0, 1]" in done.err


def test_a_folder_of_something_else_is_never_written_to(upl, log, trained, tmp_path):
    write(tmp_path, "mine", "folder/notes.txt")
    before = contents(tmp_path, "folder")
    commands = [["run", log], ["demo"], ["export", trained], ["compare", log], ["tune", log]]
    for command in [*commands, ["recommend", trained, "--spark"]]:
        done = upl(*command, "--out", tmp_path / "folder")
        assert done.code == 2 and "Choose another --out" in done.err
    assert contents(tmp_path, "folder") == before


def test_a_user_who_clicked_everything_gets_no_pairs_and_no_list(spark, upl, tmp_path):
    log = write(tmp_path, "user,item\nall,a\nall,b\nall,c\nsome,a\n")
    assert (
        upl("run", log, "--out", tmp_path / "run", *sets(QUICK | {"split.validation": 0})).code == 0
    )
    users = table(tmp_path / "run", "users").to_pydict()
    assert set(table(tmp_path / "run", "pairs")["u"].to_pylist()) == {
        users["index"][users["id"].index("some")]
    }
    assert upl("recommend", tmp_path / "run", "--user", "all").out == "user,item,rank,score\n"


def test_a_log_in_which_everyone_clicked_everything_is_refused(spark, upl, tmp_path):
    log = write(tmp_path, "user,item\na,x\nb,x\n")
    done = upl("run", log, "--out", tmp_path / "run", "--set", "split.validation=0")
    assert done.code == 2 and "no pairs to learn from" in done.err
