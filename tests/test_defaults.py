"""What users get: a log of a few thousand items, and no setting at all."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import upl_dist
from tests.support import shell
from upl_dist._config import Config
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

USERS, ITEMS = 2000, 2500


def generate_log():
    """Items lie on a ring, and each user clicks near six points of it."""
    rng, user = np.random.default_rng(0), np.repeat(np.arange(USERS), 34)
    centre = rng.integers(ITEMS, size=(USERS, 6))[user, rng.integers(6, size=len(user))]
    item = (centre + np.rint(rng.laplace(0, 3, len(user))).astype(int)) % ITEMS
    return pd.DataFrame({"user": user, "item": item})


@pytest.fixture(scope="module")
def default_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("defaults")
    generate_log().to_csv(folder / "clicks.csv", index=False)
    done = shell("upl", "run", folder / "clicks.csv", "--out", folder / "run")
    assert done.code == 0, done.err
    return Run.open(folder / "run"), done.err


def test_it_searches_trains_the_sampled_softmax_and_refits(default_job):
    run, said = default_job
    model = StoredModel(run)
    summary = model.summary
    assert model.config == Config() and summary.relevance and summary.step == "fused"
    assert (summary.objective.loss, summary.shared_negatives) == ("softmax", 256)
    assert "has chosen a temperature" in said
    assert summary.terms.recalls and summary.judged and not run.exists("checkpoints")


def test_its_lists_follow_each_users_tastes(upl, default_job):
    run, _ = default_job
    found = json.loads(upl("evaluate", run, "--json").out)
    assert found["metrics"]["all"]["recall@20"] > max(0.25, 10 * found["popularity"]["recall@20"])
    lists = upl_dist.load(run.uri).recommend("new", 5, history={"new": [1000, 1002, 1003, 1006]})
    assert all(abs(int(item) - 1003) < 15 for item in lists["item"].to_pylist())


def test_the_next_day_starts_warm_with_the_same_choices(upl, default_job, tmp_path):
    earlier, _ = default_job
    run = Run.open(shutil.copytree(earlier.uri, tmp_path / "run"))
    done = upl("train", run, "--set", f"train.warm_start={earlier}")
    assert done.code == 0 and "search" not in done.err
    cold, warm = (StoredModel(folder).summary for folder in (earlier, run))
    assert warm.objective.length == pytest.approx(cold.objective.length)
    assert warm.history[0].validation > cold.history[0].validation
