import csv
import io
import json
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from benchmarks import faults
from tests.fashions import DAY, DEFAULTS, fashions
from tests.support import make_run, retrain, table, write
from upl_dist import Config, UplError, load
from upl_dist._config import override
from upl_dist._config.resolved import list_reserved_coordinates
from upl_dist._method.biases import Period, count_lags
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._training import worker

ROWS = fashions()


@pytest.fixture(scope="module")
def timely(spark, tmp_path_factory):
    return make_run(ROWS, tmp_path_factory.mktemp("timely") / "run", DEFAULTS)


@pytest.fixture
def copy(timely, tmp_path):
    return Run.open(shutil.copytree(timely.uri, tmp_path / "run"))


def stacked(folder, name):
    rows = table(folder, name).to_pydict()
    return rows["id"], np.array(rows["vector"])


def test_the_trend_is_found_and_beats_both_the_plain_model_and_the_baselines(upl, timely, copy):
    found = json.loads(upl("evaluate", timely, "--json").out)
    assert StoredModel(timely).summary.terms.trend > 0
    retrain(copy, {"train.popularity": 0, "train.trend": 0})
    plain = json.loads(upl("evaluate", copy, "--json").out)["metrics"]["all"]["recall@10"]
    ours, lately = found["metrics"]["all"]["recall@10"], found["lately_popular"]["recall@10"]
    assert ours > 1.5 * plain and ours > lately > 2 * found["popularity"]["recall@10"]
    assert "lately popular" in upl("evaluate", timely).out
    assert upl("report", timely).code == 0
    page = timely.read("report.html").to_pybytes().decode()
    assert "lately popular" in page and "The score adds" in page and "from before it learnt" in page


def test_with_too_few_held_out_clicks_upl_has_the_usual_biases_and_a_dial(copy, monkeypatch):
    monkeypatch.setattr("upl_dist._training.selection.bias_strengths.FEWEST_USERS", 10**6)
    biases = retrain(copy, {"method": "upl"}).summary.terms
    assert (biases.popularity, biases.trend, biases.debias) == (0.85, 1, 0.3)
    lists = (load(copy.uri).recommend("u1", debias=debias)["item"] for debias in (0, 1))
    assert not next(lists).equals(next(lists))


def test_a_warm_start_begins_from_last_nights_values(timely, copy, tmp_path):
    cold = StoredModel(timely).summary.terms
    earlier = Run.open(shutil.copytree(timely.uri, tmp_path / "earlier"))
    manifest = earlier.read_json("manifests/train.json")
    manifest["summary"]["terms"] |= {"trend": cold.trend * 3, "half_life": cold.half_life * 3}
    earlier.write_json("manifests/train.json", manifest)
    warm = retrain(copy, {"train.warm_start": earlier.uri}).summary.terms
    assert 1.5 < warm.trend / cold.trend < 3 and 1.5 < warm.half_life / cold.half_life < 3


def test_new_accounts_cannot_push_an_item_and_older_ones_can(spark, tmp_path):
    pushed, hit = ROWS.groupby("item")["timestamp"].max().nsmallest(2).index
    times = ROWS["timestamp"].max() - np.arange(25) * 1000
    rows = faults.append(ROWS, [f"u{n}" for n in range(25)], hit, times)
    rows = faults.add_new_accounts(rows, pushed, 25)
    model = load(make_run(rows, tmp_path / "run").uri)
    users = [*set(ROWS["user"]), "stranger"]
    listed = Counter(model.recommend(users, 10)["item"].to_pylist())
    assert listed[pushed] <= 0.02 * len(users) < 0.2 * len(users) < listed[hit]
    assert pushed not in model.recommend("stranger", 10)["item"].to_pylist()


def test_exported_vectors_keep_their_length_and_give_the_score_of_the_formula(upl, copy, tmp_path):
    strengths = {"train.popularity": 0.7, "train.trend": 1.5, "train.half_life": 2}
    model = retrain(copy, strengths)
    assert upl("export", copy, "--out", tmp_path / "out").code == 0
    (users, left), (items, right) = (
        stacked(tmp_path / "out", f"{n}_vectors") for n in ("user", "item")
    )
    assert left.shape[1] == right.shape[1] == 16

    end = model.summary.period.start + model.summary.period.length
    ages = np.maximum(end / 1000 - ROWS["timestamp"], 0) / DAY
    since_first = ROWS["timestamp"] - ROWS.groupby("user")["timestamp"].transform("min")
    is_new, recency = since_first * 1000 <= model.summary.period.length / 4, 0.5 ** (ages / 2)
    trust = np.where(is_new, 0.01 * recency[is_new].sum() / recency[~is_new].sum(), 1)
    n, r = (
        column.groupby(ROWS["item"]).sum()[items].to_numpy()
        for column in (ages**0, trust * recency)
    )
    k = np.sort(r)[-20] / 20 + 2 * r.sum() / n.sum()
    biases = 0.7 * np.log(n + 2) + 1.5 * (np.log(1 + r / k) - np.log(1 + n / 2))
    trained = np.concatenate(
        [to_numpy(model.users(b)["vector"]) for b in range(len(model.buckets))]
    )
    assert model.summary.reserved == 1 and not trained[:, -1].any()
    scores = trained[:, :-1] @ model.get_trained_vectors("").T + biases
    np.testing.assert_allclose(left @ right.T, scores, atol=1e-4)

    served = load(copy.uri)
    np.testing.assert_allclose(served.score(users[3], items), scores[3], atol=1e-4)
    printed = upl("recommend", copy, "--user", users[3], "--keep-seen", "--k", 5).out
    assert [row[1] for row in csv.reader(io.StringIO(printed))][1:] == [
        items[n] for n in np.argsort(-scores[3])[:5]
    ]
    assert upl("recommend", copy, "--spark", "--out", tmp_path / "all").code == 0
    assert table(tmp_path, "all").to_pylist() == served.recommend(users).to_pylist()


def test_new_users_get_the_biases_and_similar_items_do_not(timely, copy, monkeypatch):
    monkeypatch.setattr(worker, "choose_bias_strengths", lambda *_: None)
    plain = retrain(copy)
    ours, theirs = load(timely.uri), load(copy.uri)
    assert ours.similar_items("i3").equals(theirs.similar_items("i3"))
    lately = Counter(ROWS["item"][-500:])
    for history in ({"new": ["i1", "i2", "i3"]}, None):
        lists = (model.recommend("new", history=history)["item"] for model in (ours, theirs))
        with_biases, without = (
            sum(lately[item] for item in column.to_pylist()) for column in lists
        )
        assert with_biases > 2 * without
    assert plain.summary.terms is None


def test_biases_that_can_gain_nothing_cost_nothing(spark, tmp_path):
    """Every item has the same clicks, at any time, from the users of its own group."""
    rng = np.random.default_rng(0)
    cells = [(u, i) for u in range(400) for i in range(u % 8, 160, 8) if rng.random() < 0.6]
    rows = pd.DataFrame(cells, columns=["user", "item"])
    rows["timestamp"] = rng.integers(1_600_000_000, 1_700_000_000, len(rows))
    model = StoredModel(make_run(rows, tmp_path / "run", DEFAULTS))
    without, with_biases = model.summary.terms.recalls
    assert with_biases > 0.98 * without


def test_a_debiaser_without_a_dial_forgoes_the_biases_and_says_what_they_would_give(upl, copy):
    model = retrain(copy, {"method": "upl", "train.debias": "off"})
    biases = model.summary.terms
    assert biases.trend and not biases.applied and biases.recalls[1] > biases.recalls[0]
    np.testing.assert_array_equal(model.item_vectors, to_numpy(model.items["vector"]))
    assert upl("report", copy).code == 0
    assert b"train.trend=auto" in copy.read("report.html").to_pybytes()
    asked = retrain(copy, {"train.trend": "auto"}).summary.terms
    assert asked.applied and asked.trend and asked.direction and not asked.popularity


def test_a_random_sample_takes_back_a_trend_that_was_only_exposure(upl, copy, tmp_path):
    """In the sample, users click what the plain model says that they like."""
    users, items = (sorted(set(ROWS[side])) for side in ("user", "item"))
    retrain(copy, {"train.popularity": 0, "train.trend": 0})
    rng, plain = np.random.default_rng(0), load(copy.uri)
    cells = rng.choice(users, 6000).tolist(), rng.choice(items, 6000).tolist()
    liking = plain.score(*cells)
    clicked = (liking - liking.mean()) / liking.std() + rng.logistic(size=6000) / 2 > 0.5
    sample = "".join(f"{u},{i},{int(c)}\n" for u, i, c in zip(*cells, clicked, strict=True))
    retrain(copy, {"train.trend": 3})
    before = np.corrcoef(load(copy.uri).score(*cells), liking)[0, 1]
    done = upl("calibrate", copy, "--sample", write(tmp_path, f"user,item,click\n{sample}"))
    assert "The model is calibrated" in done.out
    assert np.corrcoef(load(copy.uri).score(*cells), liking)[0, 1] > 0.8 > 0.5 > before


def test_biases_are_refused_where_they_cannot_be_had(run):
    with pytest.raises(UplError, match=r"train\.trend needs times.*split\.by=time"):
        retrain(run, {"train.trend": 1})
    with pytest.raises(UplError, match=r"need train\.ranker=mf"):
        retrain(run, {"train.popularity": 1, "train.ranker": "mlp"})
    with pytest.raises(UplError, match=r"Set train\.dim to 2 or more"):
        retrain(run, {"train.popularity": 1, "train.trend": 0, "train.dim": 1})


@pytest.mark.parametrize(
    "changes",
    [{}, {"train.step": "ops"}, {"train.optimizer": "adam", "train.steps": 3}, {"method": "wmf"}],
    ids=str,
)
def test_training_leaves_the_reserved_coordinates_free_and_items_are_stored_once(copy, changes):
    model = retrain(copy, changes | {"train.epochs": 2, "train.warm_start": None})
    users = to_numpy(model.users(0)["vector"])
    assert model.summary.reserved == 2 and not users[:, -2:].any() and users[:, :-2].all()
    matrices = [
        name for name in model.items.column_names[1:] if model.matrix(name).shape[1:] == (16,)
    ]
    assert matrices == ["vector"]
    assert np.shares_memory(model.item_vectors, model.get_trained_vectors(""))


@pytest.mark.parametrize(
    ("changes", "has_times", "wanted"),
    [
        ({}, True, ["biases", "newcomers"]),
        ({}, False, ["biases", "newcomers"]),
        ({"method": "bpr"}, True, ["biases", "newcomers"]),
        ({"train.popularity": 1, "train.trend": 1}, True, ["biases"]),
        ({"train.popularity": 0}, False, []),
        ({"method": "relmf"}, True, []),
        ({"train.ranker": "mlp"}, True, []),
        ({"train.dim": 4}, True, ["biases", "newcomers"]),
        ({"train.dim": 1}, True, []),
    ],
)
def test_only_what_can_be_used_gets_a_coordinate(changes, has_times, wanted):
    assert list_reserved_coordinates(override(Config(), changes), has_times) == wanted


def test_a_few_clicks_from_a_wrong_clock_do_not_stretch_the_period():
    times = np.append(np.arange(1000) * 1000, [10**13] * 3)
    assert Period.after(0, count_lags(times, 0)).length == pytest.approx(10**6, rel=0.02)


def test_where_the_vectors_are_noise_the_lists_keep_up_with_the_popular_items(spark, upl, tmp_path):
    """A tenth of the clicks go to 20 hits, and the others to items with about one each."""
    rng, clicks = np.random.default_rng(0), 20_000
    items = np.where(
        rng.random(clicks) < 0.1, *(rng.integers(n, size=clicks) for n in (20, 15_000))
    )
    rows = pd.DataFrame({"user": rng.integers(2000, size=clicks), "item": items})
    run = make_run(rows, tmp_path / "run", {"method": "bpr", "train.temperature": 0.14})
    found = json.loads(upl("evaluate", run, "--json").out)
    assert found["metrics"]["all"]["recall@20"] > 0.9 * found["popularity"]["recall@20"]
