import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.fashions import DAY, DAYS, START
from tests.support import make_run, retrain
from upl_dist import load
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

HITS = {f"i{n}" for n in range(0, 200, 10)}


def build_log():
    """Regulars keep to their own group of items. All who come in the last days take the hits."""
    rng = np.random.default_rng(0)
    cells = [
        (u, i)
        for u in range(600)
        for i in range(u % 5, 200, 5)
        if rng.random() < 0.4 + (i % 10 > 0) / 10
    ]
    rows = [(f"u{u}", f"i{i}", rng.uniform(0, DAYS)) for u, i in cells]
    for user in range(300):
        day = rng.uniform(DAYS - 8, DAYS)
        rows += [(f"n{user}", item, day) for item in rng.choice(sorted(HITS), 2, replace=False)]
    log = pd.DataFrame(rows, columns=["user", "item", "timestamp"])
    return log.assign(timestamp=(START + log["timestamp"] * DAY).astype(int))


@pytest.fixture(scope="module")
def mixed(spark, tmp_path_factory):
    return make_run(
        build_log(), tmp_path_factory.mktemp("mixed") / "run", {"split.validation": 0.05}
    )


@pytest.fixture
def copy(mixed, tmp_path):
    return Run.open(shutil.copytree(mixed.uri, tmp_path / "run"))


def test_newcomers_get_what_newcomers_take_and_are_reported_apart(upl, mixed):
    groups = json.loads(upl("evaluate", mixed, "--json").out)["groups"]
    new, returning = groups["new_users"], groups["returning_users"]
    average_users, own = StoredModel(mixed).summary.terms.newcomers.recalls
    assert new["model"] == pytest.approx(own) and own > average_users
    assert new["model"] >= new["lately_popular"] - 0.01
    assert returning["model"] > 2 * returning["lately_popular"]
    printed = upl("evaluate", mixed).out
    assert "returning users" in printed and "new users" in printed
    assert upl("report", mixed).code == 0
    assert b"Users without a click get" in mixed.read("report.html").to_pybytes()


def test_an_unknown_user_gets_that_list_wherever_the_dial_stands(upl, mixed, tmp_path, caplog):
    model = load(mixed.uri)
    wanted = model.recommend("stranger", 10)["item"].to_pylist()
    assert set(wanted) <= HITS and "the newcomers' list" in caplog.text
    assert model.recommend("stranger", 10, debias=1)["item"].to_pylist() == wanted
    folded = model.recommend("stranger", 10, history={"stranger": ["i1", "i6", "i11", "i16"]})
    assert not set(folded["item"].to_pylist()) & HITS
    assert upl("export", mixed, "--out", tmp_path, "--saved-model").code == 0

    import tensorflow as tf

    serve = tf.saved_model.load(str(tmp_path / "saved_model")).signatures["serving_default"]
    found = serve(user=tf.constant(["stranger"]), k=tf.constant(10))["item"].numpy()[0]
    assert [item.decode() for item in found] == wanted


def test_given_strengths_leave_newcomers_the_average_users_list(copy):
    model = retrain(copy, {"train.popularity": 0.5})
    assert model.summary.terms.newcomers is None and not model.has_newcomer_list
