"""A stage that is called up to date has the output that it would have if it were redone."""

import contextlib
import shutil
import sys

import pytest

from tests.support import ROOT, contents, quick, sets, shell, write
from upl_dist import UplError
from upl_dist._config import override
from upl_dist._config.loading import list_fields
from upl_dist._config.section import Section
from upl_dist._experiments.world import World
from upl_dist._pipeline import Pipeline
from upl_dist._spark.pairs.stage import plan_pairs, write_shards
from upl_dist._store.run import Run
from upl_dist._store.stages import READS

OTHER_VALUES = {
    "method": "wmf",
    "seed": 3,
    "input.format": "csv",
    "input.user": 1,
    "input.item": 2,
    "input.min_value": 2,
    "input.value": {"input.value": "stars", "input.min_value": 1},
    "input.events": "click",
    "input.event": {"input.event": "event", "input.events": "click,buy"},
    "input.event_weights": {"input.event_weights": "click: 1, buy: 3", "method": "bpr"},
    "input.weight_column": {"input.weight_column": "stars", "method": "bpr"},
    "input.target_events": "buy",
    "input.repeats": "keep",
    "input.since": "2021",
    "input.until": "2030",
    "input.time": "time",
    "input.time_format": "%Y-%m-%d",
    "input.drop_users": "u1",
    "input.drop_items": "i1",
    "input.min_user_clicks": 4,
    "input.min_item_clicks": 2,
    "input.separator": ",",
    "input.list_separator": "none",
    "input.flag_separator": "none",
    "input.header": True,
    "input.encoding": "cp1252",
    "input.decimal": ".",
    "input.multiline": True,
    "input.max_bad_rows": 0.5,
    "split.validation": 0.2,
    "split.by": "time",
    "split.buckets": 1,
    "split.trust_times": True,
    "propensity.exponent": 0.9,
    "propensity.file": None,
    "propensity.impressions": {"propensity.impressions": "LOG", "propensity.file": None},
    "propensity.floor": 0.4,
    "features.items": None,
    "features.format": "csv",
    "features.id": 1,
    "features.categories": "size",
    "features.tags": "size",
    "features.numbers": "shelf_id",
    "features.text": "size",
    "features.embeddings": "size",
    "features.ignore": "size",
    "features.separator": ",",
    "features.header": True,
    "features.encoding": "cp1252",
    "features.max_bad_rows": 0.5,
    "relevance.loss": "squared",
    "relevance.dim": 5,
    "relevance.learning_rate": 0.3,
    "relevance.l2": 0.1,
    "relevance.negatives": 2,
    "relevance.epochs": 1,
    "relevance.patience": 0,
    "pairs.negatives": 2,
    "pairs.budget": 1500,
    "pairs.explain": True,
    "pairs.unclicked_weight": 0.5,
    "pairs.balance": True,
    "train.ranker": {"train.ranker": "mlp", "features.items": None},
    "train.feature_pull": 1,
    "train.new_item_scale": 2,
    "train.dim": 5,
    "train.hidden": 3,
    "train.loss": "logistic",
    "train.shared_negatives": 0,
    "train.temperature": 0.3,
    "train.popularity": 0.5,
    "train.trend": "auto",
    "train.half_life": 3,
    "train.refit": True,
    "train.optimizer": "adam",
    "train.learning_rate": 0.01,
    "train.l2": 0.1,
    "train.point_loss": "log",
    "train.beta": 1,
    "train.epochs": 1,
    "train.patience": 1,
    "train.cooling": "fixed",
    "train.exposure": "weight",
    "train.debias": "off",
    "train.steps": 2,
    "train.seed": 5,
    "train.warm_start": "BASE",
    "train.step": "ops",
    "train.items": "sharded",
    "train.batch": 64,
    "train.threads": 2,
    "train.round_pairs": 100,
    "train.checkpoint_seconds": 0,
    "calibration.sample": "SAMPLE",
    "evaluation.k": "3",
    "evaluation.max_users": 5,
    "evaluation.cold_user_clicks": 2,
    "evaluation.rare_item_clicks": 2,
    "promotion.min_overlap": 1,
}


def test_every_setting_is_tried():
    """One threshold of promotion stands for all, as no stage reads that section."""
    thresholds = {key for key in list_fields() if key.startswith("promotion.")}
    assert OTHER_VALUES.keys() | thresholds == list_fields().keys()


def do(stage, pipeline, log, run, config):
    if stage in ("prepare", "features"):
        pipeline.prepare(log, run.uri, config)
    elif stage == "pairs":
        pipeline.write_pairs(run, config)
    else:
        pipeline.fit(stage, run, config)


def combine(config, all_changes):
    """A few configs that have every one of the changes between them."""
    groups = []
    for changes in all_changes:
        for group in groups:
            if group.keys().isdisjoint(changes):
                with contextlib.suppress(UplError):  # Some settings exclude each other.
                    override(config, group | changes)
                    group.update(changes)
                    break
        else:
            groups.append(dict(changes))
    return [override(config, group) for group in groups]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mfdu", "upl"])
def test_no_output_is_stale_after_any_setting_changes(spark, tmp_path, method):
    cells = zip(*World.generate(seed=2, users=80, items=30).clicks.nonzero(), strict=True)
    rows = [
        f"u{u},i{i},{1 + n % 3},{'buy' if n % 5 else 'click'},{2020 + n % 7}-03-{1 + n % 28:02}\n"
        for n, (u, i) in enumerate(cells)
    ]
    log = write(tmp_path, "user,item,stars,event,time\n" + "".join(rows))
    shown = "".join(f"u{n},i{n % 30},{n % 2}\n" for n in range(80))
    theta = "".join(f"i{n},{(n + 1) / 30}\n" for n in range(30))
    paths = {"LOG": log, "BASE": tmp_path / "base"}
    paths["SAMPLE"] = write(tmp_path, f"user,item,click\n{shown}", "sample.csv")
    settings = {"method": method, "split.buckets": 2, "pairs.negatives": None, "train.epochs": 2}
    settings["propensity.file"] = write(tmp_path, f"item,theta\n{theta}", "theta.csv")
    items = "".join(f"i{n},{n % 3},{n % 4}\n" for n in range(33))
    settings["features.items"] = write(tmp_path, f"item,shelf_id,size\n{items}", "items.csv")
    with Pipeline() as pipeline:
        base = pipeline.run_all(log, paths["BASE"], quick(settings))

    # Prepare is slow, and the same for both methods, so only one tries it.
    later = ("method", "relevance.", "pairs.", "train.", "calibration.", "evaluation.")
    tried = {k: v for k, v in OTHER_VALUES.items() if method == "mfdu" or k.startswith(later)}
    stages, skipped = list(filter(base.manifest, READS))[2 * (method == "upl") :], 0
    idle_in_prepare = []
    for key, value in tried.items():
        changes = value if isinstance(value, dict) else {key: value}
        changes = {k: paths.get(v, v) for k, v in changes.items()}
        config = override(base.config(), changes)
        run = Run.open(shutil.copytree(base.uri, tmp_path / key))
        for stage in stages:
            with Pipeline() as pipeline:
                do(stage, pipeline, log, run, config)
            # Forcing one of prepare's two stages redoes both, so each is tried on its own keys.
            if stage == "features" and not key.startswith(("input.item", "train.feature_pull")):
                continue
            if (
                run.completed(stage) == base.completed(stage)
                and key not in READS[stage].operational
            ):
                skipped += 1
                # A catalogue's column has one kind, so its settings cannot be combined.
                if stage == "prepare" and not key.startswith("features."):
                    idle_in_prepare.append(changes)
                    continue
                with Pipeline(force=True) as pipeline:
                    do(stage, pipeline, log, run, override(config, {"train.threads": 1}))
                assert run.completed(stage).digest == base.completed(stage).digest, (key, stage)
    assert skipped > len(tried) and bool(idle_in_prepare) == ("prepare" in stages)

    # Settings that change nothing in prepare must change nothing together, so they share its runs.
    for number, config in enumerate(combine(base.config(), idle_in_prepare)):
        with Pipeline() as pipeline:
            run = pipeline.prepare(log, tmp_path / f"together-{number}", config)
        assert run.completed("prepare").digest == base.completed("prepare").digest, config


@pytest.mark.parametrize("changes", [{}, {"method": "mfdu"}, {"train.loss": "softmax"}], ids=str)
def test_a_stage_reads_only_the_settings_that_it_declares(spark, log, run, monkeypatch, changes):
    config, read = override(run.config(), changes), set()
    sections = {id(section): f"{name}." for name, section in config} | {id(config): ""}

    def noting(section, name):
        read.add(sections.get(id(section), "other.") + name)
        return object.__getattribute__(section, name)

    monkeypatch.setattr(Section, "__getattribute__", noting)
    for stage, reads in READS.items():
        if stage == "features":  # It is part of the command prepare.
            continue
        read.clear()
        with Pipeline(force=not changes or stage != "prepare") as pipeline:
            do(stage, pipeline, log, run, config)
        if stage == "pairs":  # Spark's tasks are other processes.
            plan_pairs(run, config), list(write_shards(run, config, 1, []))
        # The method decides which stages there are, and planning checks what pairs inherited.
        declared = ("method", *reads.shaping, *reads.inherited, *reads.resolved, *reads.operational)
        declared += reads.repeated
        declared += READS["features"].shaping * (stage == "prepare")
        assert {key for key in read & list_fields().keys() if not key.startswith(declared)} == set()
    assert {"seed", "train.threads"} <= read


@pytest.mark.slow
def test_the_shards_of_an_earlier_release_follow_the_exponent_too(spark, upl, tmp_path):
    """Its θ is all 1, so the exponent shows only in θ^noclick."""
    # Only the PyArrow that made the fixture writes the same bytes.
    pip = [sys.executable, "-m", "pip", "install", "--target", tmp_path / "site"]
    assert shell(*pip, "pyarrow==26.0.1").code == 0
    run = Run.open(
        shutil.copytree(ROOT / "tests/store/format-1-interrupted/mfdu", tmp_path / "run")
    )
    log = World.generate(seed=3, users=60, items=24).write_log(tmp_path / "clicks.csv")
    prepared, shards = contents(run, "items", "clicks"), contents(run, "pairs")
    same = {"method": "mfdu", "split.buckets": 3, "split.validation": 0.1, "propensity.floor": 1}
    same["pairs.negatives"] = 1
    for exponent in (0.75, 0.5):
        arguments = [log, "--out", run, *sets(same | {"propensity.exponent": exponent})]
        done = shell("upl", "prepare", *arguments, env={"PYTHONPATH": str(tmp_path / "site")})
        assert done.code == 0 and contents(run, "items", "clicks") == prepared
        assert ("up to date" in upl("pairs", run).err) == (exponent == 0.75)
    assert contents(run, "pairs") != shards


def test_a_changed_exponent_reaches_mfdus_shards_beside_a_file_of_theta(spark, upl, log, tmp_path):
    file = write(tmp_path, "item,theta\n" + "".join(f"i{n},0.5\n" for n in range(120)))
    run, settings = tmp_path / "run", {"method": "mfdu", "propensity.file": file}
    assert upl("prepare", log, "--out", run, *sets(settings)).code == upl("pairs", run).code == 0
    before = contents(run, "pairs")
    assert upl("prepare", log, "--out", run, *sets(settings | {"propensity.exponent": 1})).code == 0
    assert "propensity.exponent=0.5, not 1.0. Run `upl pairs`" in upl("train", run).err
    assert upl("pairs", run).code == 0 and contents(run, "pairs") != before


def test_the_budget_reaches_a_trainer_that_draws_negatives_itself(upl, run):
    few = {"train.loss": "softmax", "pairs.negatives": "null", "train.epochs": 1}
    alone, drawn = sets({"train.loss": "logistic"}), []
    for negatives in (20, 5):
        budget = negatives * run.completed("prepare").summary.n_clicks
        assert upl("pairs", run, *sets(few | {"pairs.budget": budget})).code == 0
        drawn.append(f"workers draw {negatives} negatives" in upl("train", run, *alone).err)
    assert drawn == [True, True]
