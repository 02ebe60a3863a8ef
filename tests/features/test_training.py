import weakref

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.fashions import DAY, DEFAULTS, START
from tests.features import shop
from tests.support import make_run, retrain, vectors
from tests.training.cluster.process_groups import copy, fit_all
from upl_dist import load
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._method.ridge import Regression
from upl_dist._store.arrays import to_numpy
from upl_dist._store.catalogue import Encoded
from upl_dist._store.model import StoredModel
from upl_dist._training.loop.item_features import ItemFeatures
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.state.tables import Tables

LOGISTIC = {"train.loss": "logistic", "pairs.negatives": 10}


def test_the_regression_finds_what_a_direct_solution_does():
    rng = np.random.default_rng(0)
    features = sparse.random(400, 30, 0.2, "csr", np.float32, rng)
    clicks, signal = rng.integers(1, 50, 400), features @ rng.normal(size=(30, 4))
    regression = Regression(features, clicks, lambda sums: sums, 30)
    found = regression.fit((signal + 3).astype("f"))
    weights, dense = np.minimum(clicks, 20)[:, None], features.toarray()
    gram = dense.T @ (weights * dense) + weights.mean() / 4 * np.eye(30)
    wanted = np.linalg.solve(gram, dense.T @ (weights * (signal + 3 - found.mean)))
    np.testing.assert_allclose(found.weights, wanted, atol=1e-3)
    assert found.explained > 0.9
    assert regression.fit(rng.normal(size=(400, 4)).astype("f")).explained < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"method": "upl"},
        {"train.step": "ops"},
        {"train.items": "sharded"},
        DEFAULTS | {"train.popularity": 0.5},
        LOGISTIC | {"method": "upl", "train.refit": True},
        LOGISTIC | {"method": "relmf", "train.epochs": 30, "train.patience": 0},
        LOGISTIC | {"method": "ubpr", "train.step": "ops"},
        LOGISTIC | {"train.optimizer": "adam", "train.learning_rate": 0.02},
    ],
    ids=str,
)
def test_items_that_nobody_clicked_go_to_the_users_of_their_topic(shop_run, changes):
    retrain(shop_run, changes)
    model = load(shop_run.uri)
    assert shop.on_topic(model.recommend(shop.USERS, 5, only_new=True)) > 0.85
    assert len(model.recommend("u1", 1000, keep_seen=True)) == shop.LISTED
    lists = model.recommend("x2", 10, history={"x2": ["i242", "i248", "i254"]})
    assert shop.on_topic(lists) > 0.5 and "i242" not in lists["item"].to_pylist()


def test_features_fix_rare_items_and_noise_is_left_out(shop_run, files):
    def quality(changes):
        retrain(shop_run, changes | {"train.temperature": 0.14})  # It overfits the rare items.
        return shop.on_topic(load(shop_run.uri).recommend(shop.USERS, 20, deny=NEW))

    assert quality({"train.feature_pull": 8}) > quality({"train.feature_pull": 0}) + 0.03
    noise = shop.catalogue(range(240))[["item"]].assign(k=[f"k{n // 6}" for n in range(240)])
    settings = shop.SETTINGS | {"features.items": noise}
    make_run(files / "clicks.csv", shop_run.uri, settings)
    with_noise = vectors(shop_run)
    retrain(shop_run, {"features.items": None})
    np.testing.assert_array_equal(with_noise, vectors(shop_run))


NEW = [f"i{n}" for n in range(shop.LOGGED, shop.LISTED)]


@pytest.mark.slow
def test_two_workers_learn_from_features_in_either_layout(shop_run):
    runs = [copy(shop_run, layout) for layout in ("replicated", "sharded")]
    jobs = [(run, "train", DEFAULTS | {"train.items": run.rpartition("/")[2]}) for run in runs]
    fit_all(2, jobs)
    features = Encoded(shop_run).matrix(0)
    for run in runs:
        model = load(run)
        assert shop.on_topic(model.recommend(shop.USERS, 5, only_new=True, show="title")) > 0.85
        assert model._stored.summary.workers == 2
        validated = model._stored.before_refit()
        counts = to_numpy(validated.items["count"])[: shop.LOGGED]
        learnt = validated.get_trained_vectors("")[: shop.LOGGED]
        alone = Regression(features, counts, lambda sums: sums, 10).fit(learnt)
        assert validated.summary.catalogue.explained == pytest.approx(alone.explained, abs=0.1)


def test_a_resumed_stage_ends_with_the_same_model(shop_run, described, monkeypatch):
    epoch = Trainer.train_epoch

    def failing(trainer):
        assert len(trainer.state.history) < 3
        epoch(trainer)

    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(Trainer, "train_epoch", failing)
        retrain(shop_run)
    assert shop_run.exists("checkpoints/train/latest.json")
    retrain(shop_run)
    np.testing.assert_array_equal(vectors(shop_run), vectors(described))


def test_a_warm_start_keeps_the_shrinkage(shop_run):
    retrain(shop_run, {"train.feature_pull": 5})
    warm = retrain(shop_run, {"train.feature_pull": None, "train.warm_start": shop_run.uri})
    assert warm.summary.catalogue.pull == 5


def test_a_shrinkage_that_held_out_clicks_dislike_is_lowered(shop_run, monkeypatch):
    assert retrain(shop_run).summary.catalogue.pull == 8
    fit, shrink, shrinkages = ItemFeatures.fit, ItemFeatures.shrink, []
    monkeypatch.setattr(ItemFeatures, "fit", lambda features: fit(features).times(-1))
    monkeypatch.setattr(
        ItemFeatures, "shrink", lambda *given: shrinkages.append(given[2]) or shrink(*given)
    )
    summary = retrain(shop_run, {"train.refit": True}).summary
    assert summary.catalogue.pull == 0 == max(shrinkages) and len(shrinkages) > len(summary.history)
    assert retrain(shop_run, {"train.feature_pull": 8}).summary.catalogue.pull == 8


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["replicated", "sharded"])
def test_the_search_and_the_refit_hold_one_set_of_tables_at_a_time(shop_run, monkeypatch, layout):
    alive, others, make = weakref.WeakSet(), [], Tables.__init__

    def counting(tables, *arguments):
        others.append(len(alive))
        make(tables, *arguments)
        alive.add(tables.layout)

    monkeypatch.setattr("upl_dist._training.state.tables._MANY_ROWS", 0)
    monkeypatch.setattr(Tables, "__init__", counting)
    retrain(shop_run, {"train.items": layout, "train.refit": True})
    assert len(others) > 2 and not any(others)


@pytest.mark.slow
def test_new_items_get_more_of_the_lists_where_they_get_the_next_clicks(spark, tmp_path):
    past, shares = shop.clicks().assign(timestamp=START), []
    past["timestamp"] += np.arange(len(past)) % 50 * DAY
    for first in (0, 240):  # The last day's clicks fall on old items, or on new ones.
        users = np.arange(280)
        items = first + users % 6 + users // 6 % 10 * 6
        last = {"user": [f"u{n}" for n in users], "item": [f"i{n}" for n in items]}
        log = pd.concat([past, pd.DataFrame(last).assign(timestamp=START + 60 * DAY)])
        settings = shop.SETTINGS | {
            "features.items": shop.catalogue(range(330)),
            "train.refit": True,
            "split.by": "time",
        }
        run = make_run(log, tmp_path / str(first), settings)
        shares.append(evaluate(run, run.config())["new_items"])
    old, new = shares
    assert old["clicks"] == 0 and old["lists"] < 0.05
    assert new["clicks"] > 0.9 and new["lists"] > 0.5 and new["items"] == 90
    assert StoredModel(run).summary.catalogue.new == 30
