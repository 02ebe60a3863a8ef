"""One command rolls back all that is served, and it stays rolled back."""

import json
import shutil
from pathlib import Path

import pytest

from tests.promotion.days import name_current
from tests.support import table, write
from upl_dist._serving.export import folder as export
from upl_dist._store.pointer import Pointer

UNDO = "promote", "--undo", "--to", "current"


@pytest.fixture
def tuesday(upl, runs):
    assert upl("promote", "runs/tuesday", "--to", "current").code == 0


def test_every_output_of_the_pointer_is_written_again_with_its_options(upl, tuesday, tmp_path):
    write(tmp_path, "user,item\n" + "".join(f"u1,i{n}\n" for n in range(100)), "deny.csv")
    commands = {
        "lists": ["recommend", "--spark", "--k", 3, "--deny", "deny.csv"],
        "all.parquet": ["recommend", "--keep-seen"],
        "similar.parquet": ["similar", "--k", 2],
        "export/item_vectors": ["export"],
    }
    for name, (command, *options) in commands.items():
        out = name.partition("/")[0]
        assert upl(command, "current", *options, "--out", f"site/{out}").code == 0
        assert upl(command, "runs/monday", *options, "--out", f"wanted/{out}").code == 0
        assert table("site", name) != table("wanted", name)
    (tmp_path / "moved").mkdir()
    for name in ("runs", "current", "site", "deny.csv"):
        shutil.move(name, "moved")
    done = upl("promote", "--undo", "--to", "moved/current")
    assert done.code == 0, done.err
    assert all(table("moved/site", name) == table("wanted", name) for name in commands)
    assert len(Pointer.find("moved/current").list_outputs()) == len(commands)


def test_what_another_has_written_or_removed_since_is_left_alone(upl, tuesday):
    for name in ("mine.csv", "gone.csv", "named.csv"):
        assert upl("recommend", "current", "--out", name).code == 0
    Path("mine.csv").write_text("mine")
    Path("gone.csv").unlink()
    assert upl("recommend", "runs/tuesday", "--k", 1, "--out", "named.csv").code == 0
    named = Path("named.csv").read_text()
    assert upl(*UNDO).code == 0 and not Path("gone.csv").exists()
    assert Path("mine.csv").read_text() == "mine" and Path("named.csv").read_text() == named


def test_a_rollback_that_failed_is_finished_and_goes_no_further(upl, runs, tuesday, tmp_path):
    shutil.copytree("runs/monday", "runs/wednesday")
    assert upl("promote", "runs/wednesday", "--to", "current", "--force").code == 0
    deny = Path(write(tmp_path, "i1\n", "deny.txt"))
    assert upl("recommend", "current", "--deny", deny, "--out", "filtered.csv").code == 0
    assert upl("recommend", "current", "--out", "plain.csv").code == 0
    deny.unlink()
    failed = upl(*UNDO)
    assert failed.code == 2 and "filtered.csv: " in failed.err and "deny.txt" in failed.err
    assert Path("plain.csv").read_text() == upl("recommend", "runs/tuesday").out
    deny.write_text("i2\n")
    assert upl(*UNDO).code == 0 and name_current(upl) == "tuesday"
    assert Path("filtered.csv").read_text() == upl("recommend", "current", "--deny", deny).out
    assert upl(*UNDO).code == 0 and name_current(upl) == "monday"
    assert Path("plain.csv").read_text() == upl("recommend", "runs/monday").out


def test_a_run_that_was_rolled_back_is_promoted_only_by_force(upl, tuesday):
    assert upl(*UNDO).code == 0
    refused = upl("promote", "./runs/tuesday/", "--to", "current")
    assert refused.code == 5 and "was rolled back" in refused.err and name_current(upl) == "monday"
    assert upl("promote", "runs/tuesday", "--to", "current", "--force").code == 0
    assert upl("recommend", "current", "--out", "lists.csv").code == 0


def test_a_job_whose_run_is_rolled_back_meanwhile_replaces_nothing(upl, tuesday, monkeypatch):
    assert upl("export", "runs/monday", "--out", "export").code == 0
    write_tables = export._write_tables

    def roll_back_first(*arguments):
        Pointer.find("current").roll_back()
        write_tables(*arguments)

    monkeypatch.setattr(export, "_write_tables", roll_back_first)
    assert upl("export", "current", "--out", "export").code == 4
    assert json.loads(Path("export/model.json").read_text())["run"].endswith("monday")


def test_a_rollback_that_was_never_finished_does_not_hold_up_a_later_one(upl, tuesday, tmp_path):
    deny = Path(write(tmp_path, "i1\n", "deny.txt"))
    assert upl("recommend", "current", "--deny", deny, "--out", "lists.csv").code == 0
    deny.unlink()
    assert upl(*UNDO).code == 2
    deny.write_text("i1\n")
    shutil.copytree("runs/tuesday", "runs/wednesday")
    assert upl("promote", "runs/wednesday", "--to", "current").code == 0
    assert upl(*UNDO).code == 0 and name_current(upl) == "monday"
