import json
from pathlib import Path

import pytest

from tests.support import ROOT
from upl_dist._config import override
from upl_dist._store.lock import hold_lock


@pytest.fixture
def status(upl):
    def ask(run):
        done, text = upl("status", run, "--json"), upl("status", run)
        assert done.code == text.code == 0, done.err + text.err
        found = json.loads(done.out)
        shown = [line.split()[:2] for line in text.out.splitlines()[:5]]
        assert shown == [
            [name, stage["state"].split("_")[0]] for name, stage in found["stages"].items()
        ]
        return found

    return ask


def states(found):
    return " ".join(stage["state"] for stage in found["stages"].values())


def test_a_finished_run_gives_the_figures_of_its_evaluation(upl, run, status):
    assert status(run)["evaluation"] is None
    result, found = json.loads(upl("evaluate", run, "--json").out), status(run)
    assert found["complete"] and states(found) == "done done done done not_needed"
    assert found["evaluation"]["model"]["recall@20"] == result["metrics"]["all"]["recall@20"]
    assert found["evaluation"]["popularity"]["coverage"] == result["popularity"]["coverage"]
    assert found["stages"]["prepare"]["items"] == run.completed("prepare").summary.items
    assert found["stages"]["train"]["epochs"] == len(run.completed("train").summary.history)
    run.write_json("metrics.json", result | {"model": "another"})
    assert status(run)["evaluation"] is None


def test_each_state_of_a_stage_is_told_apart(run, status):
    run.store(override(run.config(), {"pairs.negatives": 3, "calibration.sample": "/sample.csv"}))
    found = status(run)
    assert states(found) == "done done stale stale missing" and not found["complete"]
    assert "pairs.negatives=8, not 3" in found["stages"]["train"]["why"]
    next(Path(run.uri).glob("pairs/*.parquet")).unlink()
    run.remove("manifests/train.json")
    assert states(status(run)) == "done done damaged missing missing"
    run.write_json("checkpoints/train/latest.json", {})
    assert status(run)["stages"]["train"] == {"state": "started"}


def test_a_live_writer_is_named_and_a_silent_one_is_not(run, status):
    assert status(run)["writer"] is None
    with hold_lock(run):
        assert status(run)["writer"].startswith("process ")
        lease = run.read_json(".lease")
    run.write_json(".lease", lease | {"machine": "another", "beat": 0})
    assert status(run)["writer"] is None


@pytest.mark.parametrize(
    ("fixture", "wanted"),
    [
        ("format-1/run", "done done done stale not_needed"),  # Its train.dim was changed since.
        ("format-1-interrupted/mfdu", "done not_needed done done not_needed"),
        ("format-1-interrupted/in-relevance", "done started missing missing not_needed"),
        ("format-1-sharded/run", "done done done done done"),
    ],
)
def test_runs_of_earlier_releases_have_a_status(status, fixture, wanted):
    assert states(status(ROOT / "tests/store" / fixture)) == wanted


def test_a_stages_time_is_in_a_unit_that_reads_well(upl, run):
    manifest = run.read_json("manifests/train.json")
    run.write_json("manifests/train.json", manifest | {"seconds": 308.4})
    assert "took 5.1 minutes" in upl("status", run).out
