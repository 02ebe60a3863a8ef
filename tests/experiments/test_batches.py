import csv
import json

import numpy as np
import pytest
from scipy import stats

from tests.support import QUICK, ROOT, quick, sets, shell, write
from upl_dist._config import Config, override, read_changes
from upl_dist._experiments.cell_batches import draw_cells
from upl_dist._experiments.protocols import Protocol, Ratings
from upl_dist._pipeline import Pipeline
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training import worker


@pytest.mark.slow
def test_the_demo_shows_upl_ahead_of_bpr_in_our_lines_alone(tmp_path):
    done = shell("upl", "demo", "--out", tmp_path / "demo")
    ours = ("Reading ", "  ", "Starting Spark", "prepare: ", "Training ")
    assert [line for line in done.err.splitlines() if not line.startswith(ours)] == []
    rows = [line.rsplit(maxsplit=2) for line in done.out.splitlines()[4:8]]
    quality = {name: float(value) for name, value, _ in rows}
    rare = {name: int(share.rstrip("%")) for name, _, share in rows}
    assert done.code == 0 and "top 5" in done.out
    assert quality["UPL --debias 1"] > quality["BPR"] + 0.02 > 0.82
    assert rare["UPL --debias 1"] > max(rare["BPR"], rare["UPL --debias 0"]) + 5


def test_compare_gives_intervals_and_paired_tests_and_resumes(spark, upl, log, tmp_path):
    command = ["compare", log, "--out", tmp_path, "--seeds", 2, *sets(QUICK)]
    first = upl(*command)
    results = json.loads((tmp_path / "comparison.json").read_text())
    bpr, ours = (
        [run["metrics"]["all"]["ndcg@20"] for run in method_runs]
        for method_runs in results["runs"].values()
    )
    key = {"subset": "all", "metric": "ndcg@20", "method": "upl"}
    [line] = [line for line in results["summary"] if key.items() <= line.items()]
    assert line["p"] == pytest.approx(stats.ttest_rel(ours, bpr).pvalue)
    assert line["interval"] == pytest.approx(12.706 * stats.sem(ours), rel=1e-3)

    model = Run.open(tmp_path / "work").completed("train").summary.folder
    assert upl(*command).out == first.out
    assert Run.open(tmp_path / "work").completed("train").summary.folder == model
    (tmp_path / "report.html").unlink()
    assert (
        upl("report", tmp_path).code == 0
        and "Comparison of bpr, upl" in (tmp_path / "report.html").read_text()
    )


def test_tune_reuses_the_shards_and_keeps_the_best_trial(spark, upl, log, tmp_path):
    command = [
        "tune",
        log,
        "--out",
        tmp_path,
        *sets({k: v for k, v in QUICK.items() if "rate" not in k}),
    ]
    assert upl(*command, "--trials", 2).code == 0
    before = json.loads((tmp_path / "trials.json").read_text())["trials"]
    done = upl(*command, "--trials", 4)
    trials = json.loads((tmp_path / "trials.json").read_text())["trials"]
    assert trials[:2] == before and "pairs: up to date" in done.err
    model = StoredModel(Run.open(tmp_path / "run"))
    assert max(e.validation for e in model.summary.history) == max(t["score"] for t in trials)
    assert override(Config(), read_changes(str(tmp_path / "best.yaml"))) == model.config
    assert model.config.train.dim == 16


def test_tune_refits_the_best_trial_alone(spark, upl, log, tmp_path, monkeypatch):
    refits, refit = [], worker.refit
    monkeypatch.setattr(worker, "refit", lambda *arguments: refits.append(1) or refit(*arguments))
    settings = sets(QUICK | {"train.refit": True})
    assert upl("tune", log, "--out", tmp_path, *settings, "--trials", 3).code == 0
    model = StoredModel(Run.open(tmp_path / "run"))
    assert len(refits) == 1 and model.before_refit() is not model
    trials = json.loads((tmp_path / "trials.json").read_text())["trials"]
    assert model.summary.best.validation == max(trial["score"] for trial in trials)


@pytest.mark.slow
def test_reproduce_writes_the_papers_columns_and_resumes(spark, upl, world, tmp_path):
    rng, stars = np.random.default_rng(0), np.ceil(5 * world.gamma[:150]).astype(int)
    for part, chance in (("train", 0.3 * world.theta + 0.1), ("test", 0.08)):
        cells = zip(*np.nonzero(rng.random(stars.shape) < chance), strict=True)
        write(tmp_path, "".join(f"{u}\t{i}\t{stars[u, i]}\n" for u, i in cells), f"data/{part}.txt")
    command = [
        "reproduce",
        "yahoo",
        "--data",
        tmp_path / "data",
        "--out",
        tmp_path / "out",
        "--runs",
        2,
    ]
    done = upl(*command, "--methods", "bpr,upl")
    assert done.code == 0 and "[0.1100]" in done.out and " p 0." in done.out
    lines = (tmp_path / "out/results.csv").read_text().splitlines()
    assert lines[0] == (ROOT / "upl_dist/_experiments/published.csv").read_text().splitlines()[0]
    rows = list(csv.DictReader(lines))
    assert [row["subset"] for row in rows[::2]] == ["all", "cold_users", "rare_items"]
    details = list(csv.DictReader((tmp_path / "out/details.csv").read_text().splitlines()))
    assert details[1]["mean"] == rows[0]["dcg@5"] and float(details[1]["deviation"]) > 0
    assert "Reading" not in upl(*command, "--methods", "upl").err
    assert len(list((tmp_path / "out/runs").iterdir())) == 4


@pytest.mark.parametrize(("version", "chance"), [("tables", 0.1), ("text", 0.1 + 0.9 / 31)])
def test_the_protocols_differ_as_the_paper_and_its_program_do(version, chance):
    protocol, ones = Protocol(version, "coat"), np.ones(1_000_000, int)
    assert protocol.clicks(Ratings(ones, ones, ones), 0).mean() == pytest.approx(chance, abs=0.003)
    first, second = (protocol.config("upl", run) for run in (0, 1))
    assert (first.seed == second.seed) == (first.propensity.exponent == 0) == (version == "tables")
    assert first.train.seed != second.train.seed


def test_the_tables_pointwise_batches_give_every_unclicked_cell_one_chance(spark, log, tmp_path):
    changes = {"method": "mfdu", "split.buckets": 1, "train.steps": 300, "train.batch": 256}
    with Pipeline() as pipeline:
        prepared = Prepared(pipeline.prepare(log, tmp_path / "run", quick(changes)))
    pairs, clicks = draw_cells(prepared, quick(changes)), prepared.read_training(0)
    clicked = np.isin(pairs.u * 120 + pairs.i, clicks.user * 120 + clicks.item)
    assert clicked.tolist() == (pairs.weight == 0).tolist() == [True, False] * 128 * 300
    assert clicks.per_user[pairs.u[~clicked]].mean() == pytest.approx(
        np.average(clicks.per_user, weights=120 - clicks.per_user), rel=0.01
    )
