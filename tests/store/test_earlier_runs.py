"""What an earlier release stored must keep its meaning."""

import io
import json
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import upl_dist
from tests.processes import Job
from tests.support import ROOT, retrain, sets, shell, vectors, write
from upl_dist._config import Config, resolved
from upl_dist._config.loading import flatten, list_fields
from upl_dist._config.stored import ADDED
from upl_dist._store.arrays import decode_arrow, to_numpy
from upl_dist._store.contents import is_file_of_run
from upl_dist._store.manifest import parse_manifest
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.job import Job as TrainingJob
from upl_dist._training.loop.ranker_task import build_ranker_task
from upl_dist._training.loop.trainer import Trainer

FORMAT_1, FORMAT_1_COMMIT = ROOT / "tests/store/format-1", "ea89310"
# Stored by ad3acf0: two runs that sharded workers left in mid-epoch, and a finished one.
INTERRUPTED = FORMAT_1.with_name("format-1-interrupted")
# Stored by 29c97f0: a finished run with every layer on its item vectors, and two stopped ones.
LAYERS, STOPPED = (FORMAT_1.with_name(f"format-1-{name}") for name in ("layers", "stopped"))
# Stored by cc9806b: two promoted nights with their outputs, and a run stopped in each phase.
NIGHTS, PAUSED = (FORMAT_1.with_name(f"format-1-{name}") for name in ("nights", "paused"))


def assert_same_lists(found, file):
    wanted = pd.read_csv(file)
    pd.testing.assert_frame_equal(found, wanted, atol=1e-4, check_dtype=False)


def read_lists(done):
    assert done.code == 0, done.err
    return pd.read_csv(io.StringIO(done.out))


def check_out_release(commit, folder):
    """Returns its command."""
    archive = folder.with_suffix(".tar")
    if shell("git", "archive", "-o", archive, commit, cwd=ROOT).code:
        pytest.skip(f"this checkout lacks the release {commit}")
    shutil.unpack_archive(archive, folder, filter="data")
    return ["env", "-C", folder, sys.executable, "-m", "upl_dist"]


def count_draws(run):
    """Of an epoch, where sharded workers draw again what the shards hold with any j."""
    return run.completed("pairs").summary.negatives * run.completed("prepare").summary.n_clicks


def open_trainer(run):
    prepared, config = Prepared(run), run.config()
    job = TrainingJob(ProcessGroup(1), run, config, run.plan("train", config))
    return Trainer(build_ranker_task(prepared, config), prepared, job)


def test_a_run_of_format_1_opens_whole(upl, tmp_path):
    """The fixture is never made again: every later release must pass on these very files."""
    run = Run.open(shutil.copytree(FORMAT_1 / "run", tmp_path / "run"))
    assert upl("recommend", run, "--k", 3).out == (FORMAT_1 / "recommendations.csv").read_text()
    assert len(upl_dist.load(run.uri).recommend("new", history={"new": ["i0"]})) == 10
    # Its model has 4 factors, and a retraining with 6 was stopped at a checkpoint.
    for stage in ("relevance", "pairs", "train"):
        assert "up to date" in upl(stage, run, "--set", "train.dim=4").err
    assert upl("evaluate", run).code == upl("report", run).code == 0
    assert "resuming in epoch 2" in upl("train", run, "--set", "train.dim=6").err
    assert retrain(run, {"train.warm_start": run.uri}).summary.best_epoch >= 1


def test_a_run_with_the_later_files_of_format_1_opens_whole(upl, tmp_path):
    """A calibrated softmax model, and a retraining by two item owners that stopped in an epoch."""
    fixture = FORMAT_1.with_name("format-1-sharded")
    run = Run.open(shutil.copytree(fixture / "run", tmp_path / "run"))
    assert upl("recommend", run, "--k", 3).out == (fixture / "recommendations.csv").read_text()
    assert "calibrated" in repr(upl_dist.load(run.uri)) and "up to date" in upl("train", run).err
    assert len(list(tmp_path.glob("run/checkpoints/train/*/items-00001-of-00002.arrow"))) > 0
    done = upl("train", run, "--set", "train.dim=6", "--set", "train.epochs=2")
    assert done.code == 0 and "resuming in epoch 2" in done.err


def test_a_run_with_a_catalogue_opens_whole(upl, tmp_path):
    """A refitted model with both biases, its validation model and six added items."""
    fixture = FORMAT_1.with_name("format-1-features")
    run = Run.open(shutil.copytree(fixture / "run", tmp_path / "run"))
    lists = read_lists(upl("recommend", run, "--k", 3, "--min-new", 1, "--show", "title"))
    assert_same_lists(lists, fixture / "recommendations.csv")
    assert "up to date" in upl("train", run).err and upl("evaluate", run).code == 0
    validated = json.loads((fixture / "metrics.json").read_text())["metrics"]["all"]
    assert run.read_json("metrics.json")["metrics"]["all"] == pytest.approx(validated)
    assert upl("add-items", run, "--features", write(tmp_path, "item,shelf\ni76,toys\n")).code == 0
    retrain(run, {"train.warm_start": run.uri})
    assert len(upl_dist.load(run.uri).recommend("u1", 100, keep_seen=True)) == 77


def test_a_run_with_a_calibration_and_added_items_opens_whole(upl, tmp_path):
    run = Run.open(shutil.copytree(LAYERS / "run", tmp_path / "run"))
    for stage in ("relevance", "pairs", "train"):
        assert "up to date" in upl(stage, run).err
    assert json.loads(upl("status", run, "--json").out)["complete"]
    lists = read_lists(upl("recommend", run, "--k", 3, "--min-new", 1, "--show", "title"))
    assert_same_lists(lists, LAYERS / "recommendations.csv")
    folded_in = upl_dist.load(run.uri).recommend("new", 72, history={"new": ["i1", "i7", "i73"]})
    assert_same_lists(folded_in.to_pandas(), LAYERS / "history.csv")
    assert upl("evaluate", run).code == upl("report", run).code == 0
    assert upl("add-items", run, "--features", write(tmp_path, "item,shelf\ni76,toys\n")).code == 0
    retrain(run, {"train.warm_start": run.uri})
    assert len(upl_dist.load(run.uri).recommend("u1", 100, keep_seen=True)) == 73


def test_a_promoted_run_of_a_shop_opens_whole(upl, tmp_path):
    """A pointer, and a model with a dial, repeats, weights and the log's own titles."""
    fixture = FORMAT_1.with_name("format-1-shop")
    shop = shutil.copytree(fixture, tmp_path / "shop")
    options = "--k", 5, "--min-discoveries", 2, "--show", "Description"
    lists = read_lists(upl("recommend", shop / "current", *options))
    assert_same_lists(lists, fixture / "recommendations.csv")
    run = Run.open(shop / "run")
    for stage in ("relevance", "pairs", "train"):
        assert "up to date" in upl(stage, run).err
    assert upl("evaluate", run).code == upl("report", run).code == 0
    validated = json.loads((fixture / "metrics.json").read_text())["metrics"]["all"]
    assert run.read_json("metrics.json")["metrics"]["all"] == pytest.approx(validated)
    assert upl("train", run, "--force", "--set", "train.epochs=1").code == 0
    assert any(upl_dist.load(run.uri).recommend("u10", 5)["repeat"].to_pylist())


def test_two_promoted_nights_open_whole(upl, tmp_path, monkeypatch):
    """A warm start that carried added items over, more of those, candidates and an export."""

    def assert_serves(day):
        model, users = upl_dist.load("current"), [*(f"u{n}" for n in range(40)), "stranger"]
        lists = (model.recommend(users, 3, min_new=1, debias=point) for point in (None, 0, 1))
        assert_same_lists(pa.concat_tables(lists).to_pandas(), NIGHTS / f"{day}-lists.csv")

    def read_all():
        return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}

    monkeypatch.chdir(shutil.copytree(NIGHTS, tmp_path / "nights"))
    stored = read_all()
    assert_serves("tuesday")
    assert json.loads(upl("status", "current", "--json").out)["complete"] and read_all() == stored
    assert all(is_file_of_run(name) for name in Run.open("days/tuesday").walk())
    for stage in ("relevance", "pairs", "train"):
        assert "up to date" in upl(stage, "days/tuesday").err
    assert upl("prune", "days", "--keep", 1).out.count("Kept") == 2
    assert upl("promote", "--undo", "--to", "current").code == 0
    assert_serves("monday")
    assert upl("export", "current", "--out", "export").code == 0
    assert upl("recommend", "current", "--spark", "--k", 1, "--out", "candidates").code == 0
    assert pd.read_parquet("candidates")["rank"].max() == 1


@pytest.mark.parametrize(
    ("fixture", "said", "noted"),
    [
        (PAUSED / "in-search", "a search has chosen", None),
        (PAUSED / "in-train", "resuming in epoch 3", "000002/state.json"),
        (PAUSED / "in-refit", "resuming from the validated model", "validation-model.json"),
        (STOPPED / "in-refit", "resuming in epoch 4", "000003/state.json"),
    ],
    ids=["in search", "in training", "in the refit", "in the third release's refit"],
)
def test_what_an_earlier_release_began_is_finished(upl, tmp_path, fixture, said, noted):
    run = Run.open(shutil.copytree(fixture, tmp_path / "run"))
    record = run.read_json(f"checkpoints/train/{noted}") if noted else {"state": {"history": []}}
    begun = [epoch["loss"] for epoch in (record.get("state") or record["summary"])["history"]]
    assert "up to date" in upl("pairs", run).err and said in upl("train", run).err
    model = StoredModel(run)
    assert [epoch.loss for epoch in model.summary.history][: len(begun)] == begun
    assert model.matrix("count").sum() == run.completed("prepare").summary.clicks
    assert upl("evaluate", run).code == 0 and not run.exists("checkpoints")
    assert "up to date" in upl("train", run).err
    afresh = retrain(run).summary
    assert model.summary.best.validation > 0.97 * afresh.best.validation


def test_a_checkpoint_of_format_1_gives_up_only_the_reserved_coordinates(tmp_path):
    run = Run.open(shutil.copytree(PAUSED / "in-train", tmp_path / "run"))
    trainer = open_trainer(run)
    stored = to_numpy(decode_arrow(run.read("checkpoints/train/000002/items.arrow"))["vector"])
    found = trainer.tables.layout.fetch(np.arange(len(stored)))
    np.testing.assert_array_equal(found[:, :-2], stored[:, :-2])
    assert not found[:, -2:].any() and trainer.task.schedule.is_worth_keeping(0.0)


def test_a_stopped_run_of_format_1_keeps_the_temperature_that_it_did_not_note(upl, tmp_path):
    run = Run.open(shutil.copytree(STOPPED / "in-rotating", tmp_path / "run"))
    assert "resuming in epoch 2" in upl("train", run).err
    assert StoredModel(run).summary.objective.length == pytest.approx(0.14**-0.5)


def test_a_validated_model_of_format_1_stays_as_it_was_beside_its_refit(upl, tmp_path):
    run = Run.open(shutil.copytree(PAUSED / "in-refit", tmp_path / "run"))
    summary = run.read_json("checkpoints/train/validation-model.json")["summary"]
    items = decode_arrow(run.read(f"{summary['folder']}/items.arrow"))
    served = to_numpy(items["scored" if "scored" in items.column_names else "vector"])
    assert upl("train", run).code == 0
    np.testing.assert_array_equal(StoredModel(run).before_refit().item_vectors, served)


@pytest.mark.parametrize(
    ("items", "clicks", "wanted"),
    [(1999, 10**6, (False, 0, None)), (2000, 9999, (False, 256, 4)), (2000, 10**4, (True, 256, 2))],
)
def test_a_run_of_format_1_keeps_the_loss_that_its_shape_gave_it(items, clicks, wanted):
    record = json.loads((FORMAT_1 / "run/manifests/prepare.json").read_text())
    record["summary"] |= {"items": items, "clicks": clicks + 50, "validation_clicks": 50}
    log = parse_manifest("prepare", record).summary
    rules = resolved.uses_softmax, resolved.resolve_shared_negatives, resolved.resolve_few_negatives
    assert tuple(rule(Config(), log) for rule in rules) == wanted


@pytest.mark.slow
def test_a_rotation_that_the_third_release_began_ends_as_it_would_have(upl, tmp_path):
    third = check_out_release("29c97f0", tmp_path / "old")
    run, same = (shutil.copytree(STOPPED / "in-rotating", tmp_path / n) for n in ("run", "same"))
    assert "up to date" in upl("pairs", run).err
    assert "resuming in epoch 2" in upl("train", run, "--workers", 2).err
    # Its refit was another, so the two are compared before that.
    assert shell(*third, "train", same, "--workers", 2).code == 0
    ours, theirs = (StoredModel(Run.open(folder)).summary.history for folder in (run, same))
    assert [epoch.loss for epoch in ours] == pytest.approx([e.loss for e in theirs], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "stage"), [("in-relevance", "relevance"), ("in-train", "train"), ("mfdu", None)]
)
def test_no_stage_of_the_second_release_is_redone(upl, tmp_path, name, stage):
    run = Run.open(shutil.copytree(INTERRUPTED / name, tmp_path / "run"))
    assert run.is_done(run.plan("prepare", run.config(), run.completed("prepare").sources))
    for finished in filter(run.manifest, ("relevance", "pairs", "train")):
        assert "up to date" in upl(finished, run).err
    if stage:
        done = upl(stage, run)
        assert done.code == 0 and "resuming in epoch 2" in done.err
        first, *later = run.completed(stage).summary.history
        wanted = count_draws(run) if stage == "train" else first.pairs
        assert {epoch.pairs for epoch in later} == {wanted}


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 3])
def test_rotating_workers_finish_what_the_second_releases_owners_began(tmp_path, workers):
    run = shutil.copytree(INTERRUPTED / "in-train", tmp_path / "run")
    done = shell("upl", "train", run, "--workers", workers)
    assert "resuming in epoch 2" in done.err and "items sharded" in done.err
    _, *later = Run.open(run).completed("train").summary.history
    assert [epoch.pairs for epoch in later] == [count_draws(Run.open(run))] * 2
    theirs = pd.read_csv(INTERRUPTED / "in-train-finished.csv")

    def measure_agreement():
        ours = upl_dist.load(run).score(theirs["user"], theirs["item"])
        return np.corrcoef(ours, theirs["score"])[0, 1]

    # Other negatives set ours apart from that release's own model, but less than a new start does.
    resumed = measure_agreement()
    retrain(Run.open(run), {"train.seed": 1})
    assert resumed > measure_agreement() + 0.6


def test_the_rows_of_three_owners_are_read_into_blocks(tmp_path):
    run = Run.open(shutil.copytree(INTERRUPTED / "in-train", tmp_path / "run"))
    trainer = open_trainer(run)
    found = trainer.tables.layout.fetch(np.arange(trainer.prepared.n_items))
    for owner in range(3):
        stored = decode_arrow(run.read(f"checkpoints/train/000002/items-{owner:05}-of-00003.arrow"))
        np.testing.assert_array_equal(found[owner::3], to_numpy(stored["vector"]))


def test_a_run_of_format_1_keeps_its_defaults():
    released = json.loads((ROOT / "tests/released/format-1-defaults.json").read_text())
    kept = Run.resolve_settings(FORMAT_1 / "run", Config()).model_dump()
    assert dict(flatten(kept)) == dict(flatten(released)) | ADDED


def test_every_later_setting_says_what_was_done_without_it():
    stored = dict(flatten(Run.open(FORMAT_1 / "run").read_json("run.json")["settings"]))
    assert list_fields().keys() - stored.keys() == ADDED.keys()


@pytest.mark.slow
def test_a_release_with_more_settings_and_other_defaults_redoes_nothing(upl, spark, log, tmp_path):
    few = sets({"method": "bpr", "train.epochs": 1, "split.buckets": 2})
    assert upl("run", log, "--out", tmp_path / "today", *few).code == 0
    shutil.copytree(FORMAT_1 / "run", tmp_path / "first")
    later = shutil.copytree(ROOT / "upl_dist", tmp_path / "upl_dist") / "_config"
    sections = ("split", "relevance", "pairs", "train")
    schema = (later / "schema.py").read_text().replace("default=64,", "default=48,")
    for name in sections:
        head = f"class {name.title()}Settings(Section):\n"
        schema = schema.replace(head, f"{head}    new: int = 7\n")
    (later / "schema.py").write_text(schema)
    with (later / "stored.py").open("a") as file:
        print(f"ADDED |= { {f'{name}.new': 0 for name in sections} }", file=file)

    def later_upl(*arguments):
        return shell(sys.executable, "-m", "upl_dist", *arguments, cwd=tmp_path).err

    assert later_upl("run", log, "--out", "today", *few).count("up to date") == 3
    config = Run.open(tmp_path / "today").read_json("run.json")["settings"]
    assert (config["train"]["dim"], config["train"]["new"]) == (64, 0)
    assert "up to date" in later_upl("train", "first", "--set", "train.dim=4")
    assert "pairs.new=0, not 7" in later_upl("train", "first", "--set", "pairs.new=7")
    assert "resuming in epoch 2" in later_upl("train", "first", "--set", "train.dim=6")


@pytest.mark.slow
def test_a_job_that_the_first_release_began_ends_as_it_would_have(log, tmp_path):
    old = check_out_release(FORMAT_1_COMMIT, tmp_path / "old")
    settings = sets({"train.threads": 1, "train.epochs": 40, "train.patience": 0})
    command = ["run", log, "--out", tmp_path / "run", *settings]
    with Job(*old, *command) as job:
        job.until((tmp_path / "run/checkpoints/train/latest.json").exists)
        job.process.send_signal(signal.SIGTERM)
        assert job.ends() == 143
    assert "defaults" not in Run.open(tmp_path / "run").read_json("run.json")
    assert shell(*old, "train", shutil.copytree(tmp_path / "run", tmp_path / "same")).code == 0
    done = shell("upl", *command)
    assert done.err.count("up to date") == 3 and "train: resuming" in done.err
    np.testing.assert_allclose(vectors(tmp_path / "run"), vectors(tmp_path / "same"), atol=1e-5)
