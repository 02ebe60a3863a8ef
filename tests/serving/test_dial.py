import csv
import io
import json
import pickle
import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from tests.fashions import fashions
from tests.support import make_run, retrain, sets, table, write
from upl_dist import UplError, load
from upl_dist._config import Config, override
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

ROWS = fashions()
ITEMS = sorted(set(ROWS["item"]))


@pytest.fixture(scope="module")
def dialled(spark, tmp_path_factory):
    out = tmp_path_factory.mktemp("dialled") / "run"
    return make_run(ROWS, out, {"train.loss": "softmax", "train.shared_negatives": 32})


@pytest.fixture
def copy(dialled, tmp_path):
    return Run.open(shutil.copytree(dialled.uri, tmp_path / "run"))


def read_vectors(folder, name):
    rows = table(folder, f"{name}_vectors").to_pydict()
    return dict(zip(rows["id"], np.array(rows["vector"]), strict=True))


def test_a_new_run_takes_a_point_that_keeps_its_recall_and_says_so(upl, dialled):
    chosen = StoredModel(dialled).summary.terms.debias

    def measure(debias):
        result = json.loads(upl("evaluate", dialled, "--json", "--debias", debias).out)
        return result["metrics"]["all"]["recall@20"]

    assert 0 < chosen < 1
    assert measure(chosen) >= 0.95 * measure(0) > measure(1)
    assert f"debias {chosen:g}" in repr(load(dialled.uri))
    assert f"debias {chosen:g} (served)" in upl("evaluate", dialled).out


def test_the_measure_of_the_choices_is_that_of_evaluate(upl, dialled):
    result = json.loads(upl("evaluate", dialled, "--json", "--debias", 0).out)
    assert StoredModel(dialled).summary.terms.recalls[1] == pytest.approx(
        result["metrics"]["all"]["recall@20"], abs=1e-6
    )


def test_the_report_shows_the_trade_and_another_point_leaves_the_stored_figures(upl, copy):
    result = json.loads(upl("evaluate", copy, "--json").out)
    first, *_, last = result["frontier"]["points"]
    assert first["recall"] > last["recall"] and first["coverage"] < last["coverage"]
    assert set(result["frontier"]["baselines"]) == {"popularity", "lately_popular"}
    assert upl("evaluate", copy, "--debias", 1).code == upl("report", copy).code == 0
    assert copy.read_json("metrics.json") == result
    assert b"From clicks to relevance" in copy.read("report.html").to_pybytes()


def test_each_step_of_the_dial_spreads_the_lists_and_takes_them_from_the_hits(upl, dialled):
    points = json.loads(upl("evaluate", dialled, "--json").out)["frontier"]["points"]
    steps = [point for point in points if point["debias"] in (0, 0.25, 0.5, 0.75, 1)]
    for before, after in pairwise(steps):
        assert before["coverage"] < after["coverage"] or after["coverage"] == 1
        assert before["gini"] > after["gini"] and before["hot"] > after["hot"]


def test_lists_of_todays_hits_are_the_same_for_everyone_and_no_long_tail(upl, dialled):
    result = json.loads(upl("evaluate", dialled, "--json").out)
    lately, ours = result["lately_popular"], result["exposure"]
    # By all their clicks, the hits of this log would be no hotter than other items.
    assert lately["long_tail"] < 1 / 3 < result["popularity"]["long_tail"]
    assert lately["shared"] > 0.8 > ours["shared"]
    lists = load(dialled.uri).recommend(sorted(set(ROWS["user"])), 20).to_pandas()
    is_listed = pd.crosstab(lists["user"], lists["item"]).to_numpy()
    in_common = (is_listed @ is_listed.T)[~np.eye(len(is_listed), dtype=bool)]
    assert ours["shared"] == pytest.approx(in_common.mean() / 20)


def test_a_warm_start_lists_about_as_many_items_as_last_night(dialled, copy, tmp_path):
    cold = StoredModel(dialled).summary.terms
    earlier = Run.open(shutil.copytree(dialled.uri, tmp_path / "earlier"))
    manifest = earlier.read_json("manifests/train.json")
    fewer = manifest["summary"]["terms"]["items_listed"] = int(cold.items_listed / 1.3)
    earlier.write_json("manifests/train.json", manifest)
    model = retrain(copy, {"train.warm_start": earlier.uri})
    lists = load(copy.uri).recommend(sorted(set(ROWS["user"])), 20)
    assert fewer < len(lists["item"].unique()) <= 1.2 * fewer
    assert model.before_refit().dial.debias == model.dial.debias < cold.debias


def test_both_biases_fade_in_a_line_by_the_same_for_every_user(copy):
    stored = retrain(copy, {"train.popularity": 0.7, "train.trend": 1.5})
    model, items = load(copy.uri), stored.items.to_pydict()
    biases = 0.7 * np.log(np.array(items["count"]) + 2) + 1.5 * np.array(items["trend"])
    for user, debias in (("u1", 0), ("u1", 0.5), ("u2", 0.5)):
        scores, relevance = (model.score(user, items["id"], debias=d) for d in (debias, 1))
        np.testing.assert_allclose(scores - relevance, (1 - debias) * biases, atol=1e-4)


def test_a_point_of_the_dial_without_any_bias_is_not_passed_over_in_silence(upl, copy):
    settings = {"train.popularity": 0, "train.trend": 0, "train.debias": 0.3}
    assert "train.debias has no effect" in upl("train", copy, *sets(settings)).err
    assert "debias has no effect" in upl("recommend", copy, "--user", "u1", "--debias", 1).err


@pytest.mark.parametrize("debias", [0, 1])
def test_every_way_to_a_list_turns_alike(upl, dialled, tmp_path, debias):
    model, flag = load(dialled.uri), ["--debias", debias]
    wanted = model.recommend("u1", 5, keep_seen=True, debias=debias)["item"].to_pylist()
    assert wanted != model.recommend("u1", 5, keep_seen=True, debias=1 - debias)["item"].to_pylist()
    command = ["recommend", dialled, "--k", 5, "--keep-seen"]
    for option in (flag, ["--set", f"train.debias={debias}"]):
        printed = upl(*command, "--user", "u1", *option).out
        assert [row["item"] for row in csv.DictReader(io.StringIO(printed))] == wanted
    assert upl(*command, "--spark", "--out", tmp_path / "all", *flag).code == 0
    rows = table(tmp_path, "all").to_pylist()
    assert [row["item"] for row in rows if row["user"] == "u1"] == wanted
    assert upl("export", dialled, "--out", tmp_path / "out", "--saved-model", *flag).code == 0
    user, items = (
        read_vectors(tmp_path / "out", "user")["u1"],
        read_vectors(tmp_path / "out", "item"),
    )
    assert sorted(items, key=lambda item: -user @ items[item])[:5] == wanted

    import tensorflow as tf

    serve = tf.saved_model.load(str(tmp_path / "out/saved_model")).signatures["serving_default"]
    found = serve(user=tf.constant(["u1"]), k=tf.constant(5))["item"].numpy()[0]
    assert [item.decode() for item in found] == wanted


def test_a_history_turns_with_the_dial_and_a_request_leaves_the_model_as_it_was(dialled):
    model = pickle.loads(pickle.dumps(load(dialled.uri)))
    before = model.recommend("u1")

    def score(debias):
        history = {"new": ["i1", "i2", "i3"]}
        lists = model.recommend("new", len(ITEMS), history=history, keep_seen=True, debias=debias)
        return lists.sort_by("item")["score"].to_numpy()

    biases = model.score("u1", ITEMS, debias=0) - model.score("u1", ITEMS, debias=1)
    np.testing.assert_allclose(score(0) - score(1), biases, atol=1e-4)
    assert model.recommend("u1").equals(before)


def test_a_given_point_is_served_and_given_strengths_are_served_in_full(copy):
    at_a_quarter = load(copy.uri).score("u1", ITEMS, debias=0.25)
    retrain(copy, {"train.debias": 0.25})
    np.testing.assert_allclose(load(copy.uri).score("u1", ITEMS), at_a_quarter, atol=1e-5)
    biases = retrain(copy, {"train.debias": "auto", "train.popularity": 0.5}).summary.terms
    assert (biases.popularity, biases.trend, biases.debias) == (0.5, 0, 0)


@pytest.mark.parametrize(
    "changes", [{"method": "bpr"}, {"method": "ubpr"}, {"train.ranker": "mlp"}]
)
def test_a_setting_without_a_dial_is_refused_by_name(changes):
    [(key, value)] = changes.items()
    with pytest.raises(UplError, match=f"train.debias does not work with {key}={value}"):
        override(Config(), changes | {"train.debias": 0.5})


def test_a_model_without_a_dial_refuses_by_name(upl, copy, tmp_path):
    retrain(copy, {"method": "bpr"})
    with pytest.raises(UplError, match="method=bpr"):
        load(copy.uri).recommend("u1", debias=1)
    for command in (["recommend"], ["evaluate"], ["export", "--out", tmp_path / "out"]):
        done = upl(*command, copy, "--debias", 1)
        assert done.code == 2 and "method=bpr" in done.err


@pytest.mark.parametrize("debias", [-0.1, 1.5, float("nan"), "1", True])
def test_only_a_number_from_0_to_1_is_taken(dialled, debias):
    with pytest.raises(UplError, match="from 0 to 1"):
        load(dialled.uri).recommend("u1", debias=debias)


def test_a_random_sample_decides_in_place_of_the_dial(upl, copy, tmp_path):
    """In the sample, users click what the model says that they like, whatever the fashion."""
    rng, model = np.random.default_rng(0), load(copy.uri)
    cells = [rng.choice(sorted(set(ROWS[side])), 6000).tolist() for side in ("user", "item")]
    liking = model.score(*cells, debias=1)
    clicked = (liking - liking.mean()) / liking.std() + rng.logistic(size=6000) / 2 > 0.5
    sample = "".join(f"{u},{i},{int(c)}\n" for u, i, c in zip(*cells, clicked, strict=True))
    upl("calibrate", copy, "--sample", write(tmp_path, f"user,item,click\n{sample}"))
    before, after = (np.corrcoef(m.score(*cells), liking)[0, 1] for m in (model, load(copy.uri)))
    assert after > 0.9 > before
    with pytest.raises(UplError, match="calibrate --undo"):
        load(copy.uri).recommend("u1", debias=0)
    assert upl("evaluate", copy).code == upl("report", copy).code == 0


@pytest.mark.parametrize("named", ["train.popularity", "train.trend"])
def test_naming_a_default_changes_nothing(dialled, copy, named):
    terms = StoredModel(dialled).summary.terms
    assert terms.trend and terms.debias
    assert retrain(copy, {named: "auto"}).summary.terms == terms
