from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from tests.support import contents, table
from upl_dist import UplError
from upl_dist._config import override
from upl_dist._method import stripes
from upl_dist._pipeline import Pipeline
from upl_dist._spark.pairs.stage import write_shards
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel


def columns(run, folder):
    rows = table(run, folder)
    return {name: rows[name].to_numpy() for name in rows.column_names}


def training_cells(run):
    clicks = columns(run, "clicks")
    return (clicks["u"] * 1000 + clicks["i"])[~clicks["validation"]]


def write_pairs(run, changes):
    with Pipeline() as pipeline:
        pipeline.write_pairs(run, override(run.config(), changes))
    return columns(run, "pairs")


@pytest.fixture(params=["whole", "in stripes"])
def weighed(request, trained, run, monkeypatch):
    if request.param == "whole":
        return trained
    monkeypatch.setattr(stripes, "STRIPE", 7)
    monkeypatch.setattr(stripes, "_LEAST_ITEMS", 30)
    asked, original = [], StoredModel.read_item_runs
    monkeypatch.setattr(
        StoredModel, "read_item_runs", lambda m, runs: asked.append(runs) or original(m, runs)
    )
    for task in ([0, 1], [2], [3]):
        list(write_shards(run, run.config(), 8, task))
    assert sorted(row for runs in asked for stripe in runs for row in stripe) == list(range(120))
    return run


def test_a_damaged_relevance_model_is_refused_before_any_shard_is_lost(upl, run):
    before, file = contents(run, "pairs"), Path(run.uri, "relevance/000001/items.arrow")
    file.write_bytes(file.read_bytes()[::-1])
    assert "items.arrow is corrupted" in upl("pairs", run, "--force").err
    assert contents(run, "pairs") == before


def test_every_stored_weight_equals_the_formula(weighed):
    trained = weighed
    pairs, theta = columns(trained, "pairs"), columns(trained, "items")["theta"]
    model = StoredModel(trained, "relevance")
    users = to_numpy(pa.concat_tables(map(model.users, range(4)))["vector"])
    logit = (users[pairs["u"]] * to_numpy(model.items["vector"])[pairs["j"]]).sum(axis=1)
    gamma, theta_i, theta_j = 1 / (1 + np.exp(-logit)), theta[pairs["i"]], theta[pairs["j"]]
    np.testing.assert_allclose(
        pairs["weight"], (1 - gamma) / (theta_i * (1 - theta_j * gamma)), rtol=1e-4
    )
    for name, values in {"gamma_j": gamma, "theta_i": theta_i, "theta_j": theta_j}.items():
        np.testing.assert_allclose(pairs[name], values, rtol=1e-4)
    assert [str(pairs[name].dtype) for name in ("u", "i", "j", "weight")] == ["int32"] * 3 + [
        "float32"
    ]


def test_i_is_a_training_click_and_j_is_not(trained):
    pairs, cells = columns(trained, "pairs"), training_cells(trained)
    assert np.isin(pairs["u"] * 1000 + pairs["i"], cells).all()
    assert not np.isin(pairs["u"] * 1000 + pairs["j"], cells).any()


def test_draws_that_hit_a_click_are_dropped_and_shards_are_shuffled(trained):
    pairs, per_user = columns(trained, "pairs"), np.bincount(training_cells(trained) // 1000)
    assert len(pairs["u"]) == pytest.approx(8 * per_user @ (1 - per_user / 120), rel=0.01)
    assert np.mean(np.diff(pairs["u"]) == 0) < 0.03


def test_the_manifest_describes_the_weights(trained):
    weights = columns(trained, "pairs")["weight"].astype(float)
    summary = trained.completed("pairs").summary.weights
    assert summary.mean == pytest.approx(weights.mean())
    assert summary.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert summary.quantiles["0.9"] == pytest.approx(np.quantile(weights, 0.9), rel=0.01)


def test_ubpr_keeps_clicked_draws_with_their_negative_weight(run):
    pairs, theta = write_pairs(run, {"method": "ubpr"}), columns(run, "items")["theta"]
    clicked = np.isin(pairs["u"] * 1000 + pairs["j"], training_cells(run))
    wanted = (1 - clicked / np.maximum(theta[pairs["j"]], 1e-9)) / theta[pairs["i"]]
    np.testing.assert_allclose(pairs["weight"], wanted, rtol=1e-5, atol=1e-6)
    assert clicked.any() and (pairs["i"] != pairs["j"]).all()


def test_a_repeated_task_writes_the_same_shards(run):
    before = contents(run, "pairs")
    list(write_shards(run, run.config(), 8, [2, 0]))
    assert contents(run, "pairs") == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pairs.budget": 1000}, "over the budget of 1,000"),
        ({"pairs.budget": 10**18, "pairs.negatives": 10**10}, "GB free"),
    ],
)
def test_too_many_pairs_are_refused_before_anything_is_lost(run, changes, message):
    before = contents(run, "pairs")
    with pytest.raises(UplError, match=message):
        write_pairs(run, changes)
    assert contents(run, "pairs") == before
