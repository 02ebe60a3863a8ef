import json
import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import upl_dist
from tests.support import PLAIN, QUICK, contents, make_run, retrain, table, write
from upl_dist import load
from upl_dist._experiments.world import World
from upl_dist._method.rankers import sigmoid
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run


def random_traffic(world, rows, seed=0):
    rng = np.random.default_rng(seed)
    user, item = np.unravel_index(rng.choice(world.gamma.size, rows, False), world.gamma.shape)
    click = rng.random(rows) < world.gamma[user, item]
    return [(f"u{u}", f"i{i}", int(c)) for u, i, c in zip(user, item, click, strict=True)]


def as_file(folder, rows, header="user,item,click\n", name="sample.csv"):
    return write(folder, header + "".join(",".join(map(str, row)) + "\n" for row in rows), name)


def world_where(popularity):
    """Items differ in quality, and the worse ones are shown more, or exposure hides quality."""
    rng = np.random.default_rng(5)
    quality = rng.normal(0, 1, 120)
    gamma = sigmoid(rng.normal(size=(600, 4)) @ rng.normal(size=(4, 120)) / 2 + quality - 1.5)
    theta = gamma.mean(axis=0) ** {"says little": -1, "misleads": -1.6}[popularity]
    theta = np.minimum(1, theta / np.quantile(theta, 0.8))
    return World(gamma, theta, rng.random(gamma.shape) < theta * gamma)


@pytest.fixture(scope="module", params=["says little", "misleads"])
def misled(spark, tmp_path_factory, request):
    world, folder = world_where(request.param), tmp_path_factory.mktemp("misled")
    return world, make_run(world.write_log(folder / "log.csv"), folder / "run")


@pytest.fixture
def case(misled, tmp_path):
    """A world, its run, and a sample."""
    world, run = misled
    copy = Run.open(shutil.copytree(run.uri, tmp_path / "run"))
    return world, copy, as_file(tmp_path, random_traffic(world, 3000))


one_world = pytest.mark.parametrize("misled", ["misleads"], indirect=True)


def scores(run):
    return load(run.uri).score("u1", [f"i{n}" for n in range(20)]).tolist()


def test_a_few_thousand_rows_fix_what_popularity_hides(upl, case):
    world, run, sample = case
    before = world.quality(world.scores(StoredModel(run)))
    done = upl("calibrate", run, "--sample", sample)
    assert "95% interval +" in done.out and "warning" not in done.err
    assert world.quality(world.scores(StoredModel(run))) > before + 0.15
    assert "95% interval +" in Path(upl("report", run).out.strip()).read_text()


@one_world
def test_the_figures_and_the_report_are_of_the_model_that_is_served(upl, case):
    def measure_coverage():
        model = load(run.uri)
        lists = model.recommend([f"u{n}" for n in range(600)], 20).to_pandas()
        known = lists["user"].isin(table(run, "users")["id"].to_pylist())
        return lists["item"][known].nunique() / len(table(run, "items"))

    _, run, sample = case
    plain = json.loads(upl("evaluate", run, "--json").out)
    before, done = measure_coverage(), upl("calibrate", run, "--sample", sample)
    after, status = measure_coverage(), json.loads(upl("status", run, "--json").out)
    cost = f"takes coverage from {before:.1%} to {after:.1%}"
    assert plain["exposure"]["coverage"] == before != after and cost in done.out
    assert status["evaluation"]["model"]["coverage"] == after
    assert status["evaluation"]["model"]["recall@20"] < plain["metrics"]["all"]["recall@20"]
    assert cost.encode() in bytes(run.read("report.html"))
    assert b"report is stale" not in bytes(run.read("report.html"))
    retrain(run, {"train.seed": 1})
    assert bytes(run.read("report.html")).count(b"report is stale") == 1
    assert json.loads(upl("status", run, "--json").out)["evaluation"] is None


def test_a_sample_with_nothing_to_add_keeps_the_plain_model(upl, run, world, tmp_path):
    model_scores = world.scores(StoredModel(run))
    echo = World(
        sigmoid(2 * (model_scores - model_scores.mean(axis=1, keepdims=True))),
        world.theta,
        world.clicks,
    )
    before, done = (
        scores(run),
        upl("calibrate", run, "--sample", as_file(tmp_path, random_traffic(echo, 3000))),
    )
    assert "plain model is kept" in done.out and scores(run) == before


@one_world
def test_it_starts_from_the_trained_model_and_can_be_undone(upl, case, tmp_path):
    world, run, sample = case
    plain, files = scores(run), contents(run, "model/000001")
    upl("calibrate", run, "--sample", sample)
    once, served = scores(run), load(run.uri)
    upl(
        "calibrate", run, "--sample", as_file(tmp_path, random_traffic(world, 900, 1), name="b.csv")
    )
    assert plain != scores(run) != once
    upl("calibrate", run, "--sample", sample)
    assert scores(run) == once
    assert upl("calibrate", run, "--undo").code == 0 and scores(run) == plain
    assert contents(run, "model/000001") == files and served.score("u1", "i0") == once[0]


@one_world
def test_retraining_makes_it_stale_and_says_so(upl, case):
    _, run, sample = case
    upl("calibrate", run, "--sample", sample)
    assert "is stale" in upl("train", run, "--set", "train.seed=1").err
    assert "is stale" in upl("recommend", run, "--user", "u1").err
    stale = scores(run)
    upl("calibrate", run, "--undo")
    assert scores(run) == stale


@one_world
def test_another_point_of_the_dial_makes_it_stale_too(upl, case):
    _, run, sample = case
    retrain(run, {"train.popularity": 1, "train.debias": 0.0})
    upl("calibrate", run, "--sample", sample)
    assert retrain(run).calibration
    assert retrain(run, {"train.debias": 1.0}).calibration is None


@one_world
def test_the_setting_calibrates_and_takes_its_calibration_with_it(upl, case, tmp_path):
    world, run, sample = case
    log, plain = world.write_log(tmp_path / "log.csv"), scores(run)
    upl_dist.run(log, run.uri, QUICK | {"calibration.sample": sample})
    calibrated = scores(run)
    assert "up to date" in upl("calibrate", run).err and calibrated != plain
    upl_dist.run(log, run.uri, QUICK)
    assert scores(run) == plain
    upl("calibrate", run, "--sample", sample)
    upl_dist.run(log, run.uri, QUICK)
    assert scores(run) == calibrated


@one_world
def test_every_way_to_serve_uses_the_calibrated_model(upl, case, tmp_path):
    import faiss
    import tensorflow as tf

    _, run, sample = case
    plain, history = load(run.uri), {"new": ["i1", "i2", "i3"]}
    similar = plain.similar_items("i1")
    folded = plain.recommend("new", 999, history=history).sort_by("item")
    upl("calibrate", run, "--sample", sample)
    model = load(run.uri)
    assert upl("export", run, "--out", tmp_path / "x", "--saved-model", "--faiss").code == 0
    users, items = (table(tmp_path, f"x/{side}_vectors").to_pydict() for side in ("user", "item"))
    user, vector = users["id"][0], np.array(users["vector"][:1], np.float32)
    assert model.score(user, items["id"]) == pytest.approx(items["vector"] @ vector[0], abs=1e-5)

    wanted = model.recommend([user, "nobody"], 3, keep_seen=True).to_pydict()
    serve = tf.saved_model.load(str(tmp_path / "x/saved_model")).signatures["serving_default"]
    served = serve(user=tf.constant([user, "nobody"]), k=tf.constant(3))["score"].numpy()
    assert served.ravel() == pytest.approx(wanted["score"])
    found = faiss.read_index(str(tmp_path / "x/faiss/items.index")).search(vector, 1)[0]
    assert found[0, 0] == pytest.approx(wanted["score"][0], abs=1e-5)
    assert upl("recommend", run, "--k", 3, "--spark", "--out", tmp_path / "all").code == 0
    assert (
        pq.read_table(tmp_path / "all").to_pydict() == model.recommend(users["id"], 3).to_pydict()
    )

    assert model.similar_items("i1") == similar
    after = model.recommend("new", 999, history=history).sort_by("item")
    offsets = {i: v[-1] for i, v in zip(items["id"], items["vector"], strict=True)}
    personal = after["score"].to_numpy() - [offsets[i] for i in after["item"].to_pylist()]
    assert np.corrcoef(personal, folded["score"])[0, 1] > 0.9999


@one_world
def test_rows_that_it_fitted_on_never_count(upl, case, tmp_path):
    world, run, sample = case
    fitted = random_traffic(world, 3000)
    cells = {row[:2] for row in fitted}
    fresh = [row for row in random_traffic(world, 2000, 7) if row[:2] not in cells]
    retrain(run, PLAIN)  # Held-out figures are otherwise of a model that is never calibrated.
    held_out = json.loads(upl("evaluate", run, "--json").out)["clicks"]
    upl("calibrate", run, "--sample", sample)
    alone, mixed = (
        json.loads(
            upl("evaluate", run, "--json", "--test", as_file(tmp_path, rows, name="t.csv")).out
        )
        for rows in (fresh, fresh + fitted)
    )
    for metric in ("shown_ndcg@5", "recall@20"):
        assert mixed["metrics"]["all"][metric] == pytest.approx(alone["metrics"]["all"][metric])
    assert (alone["rows_fitted_on"], mixed["rows_fitted_on"]) == (0, 3000)
    assert "calibrated on every click" in upl("evaluate", run, "--test", sample).err
    assert json.loads(upl("evaluate", run, "--json").out)["clicks"] < held_out


@one_world
def test_ratings_and_other_spellings_give_the_same_model(upl, case, tmp_path):
    world, run, sample = case
    rows = random_traffic(world, 3000)
    upl("calibrate", run, "--sample", sample)
    wanted, stars = scores(run), [(u, i, 2 + 3 * c) for u, i, c in rows]
    for header, content, *more in [
        ("", rows[::-1]),
        ("UserId,ItemId,is_click\n", [(u, i, bool(c)) for u, i, c in rows]),
        ("user,item,rating\n", stars, "--set", "input.min_value=4"),
    ]:
        upl("calibrate", run, "--undo")
        assert (
            upl("calibrate", run, "--sample", as_file(tmp_path, content, header), *more).code == 0
        )
        assert scores(run) == wanted and run.config().input.min_value is None


@one_world
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [], "empty"),
        (lambda rows: [(u, i, 1) for u, i, _ in rows], "only clicks"),
        (lambda rows: [(u, i, 0) for u, i, _ in rows], "only non-clicks"),
        (lambda rows: [(u[1:], i, c) for u, i, c in rows], "too few ids.*user ids look like"),
        (lambda rows: [(u, i[1:], c) for u, i, c in rows], "too few ids.*item ids look like"),
        (lambda rows: [(u, i, 2 + c) for u, i, c in rows], "does not say which rows were clicked"),
    ],
)
def test_a_bad_sample_is_refused_and_changes_nothing(upl, case, tmp_path, change, message):
    world, run, sample = case
    upl("calibrate", run, "--sample", sample)
    before, bad = scores(run), as_file(tmp_path, change(random_traffic(world, 500)), name="bad.csv")
    done = upl("calibrate", run, "--sample", bad)
    assert done.code == 2 and re.search(message, done.err) and scores(run) == before


def test_a_sample_that_follows_popularity_gets_a_warning(upl, run, world, tmp_path):
    rows, counts = random_traffic(world, 20_000), world.clicks.sum(axis=0)
    draws = np.random.default_rng(0).random(len(rows)) * counts.max()
    biased = [row for row, draw in zip(rows, draws, strict=True) if draw < counts[int(row[1][1:])]]
    assert (
        "probably not shown at random"
        in upl("calibrate", run, "--sample", as_file(tmp_path, biased)).err
    )


def test_an_mlp_is_refused_by_name(upl, run, world, tmp_path):
    retrain(run, {"train.ranker": "mlp", "train.epochs": 1})
    done = upl("calibrate", run, "--sample", as_file(tmp_path, random_traffic(world, 500)))
    assert done.code == 2 and "train.ranker=mf" in done.err
