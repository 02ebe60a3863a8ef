"""The interaction record, from the reader's rows to the steps and to fold-in."""

import shutil

import numpy as np
import pytest
from pyspark.sql import functions as F

from tests.support import make_run, retrain, table
from upl_dist._data.interactions import Interactions
from upl_dist._data.splits import ALL_CLICKS, AS_PREPARED, StoredBucket, split_after_warm_start
from upl_dist._serving.fold_in import FoldIn
from upl_dist._spark import prepare
from upl_dist._store.arrays import to_numpy
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run

SOFTMAX = {"train.loss": "softmax", "train.refit": True}
HEAVY = 20


def test_splits_are_masks_over_the_same_interactions():
    clicks = Interactions(np.array([0, 0, 1, 1]), np.array([3, 5, 3, 8]), 2, time=np.arange(4.0))
    bucket = StoredBucket(0, clicks, np.array([False, True, False, True]))
    warm = split_after_warm_start(lambda _, held_out: held_out.item == 5)

    def times_of(split):
        return [clicks.select(mask(bucket)).time.tolist() for mask in split]

    assert times_of(AS_PREPARED) == [[0, 2], [1, 3], [0, 2]]
    assert times_of(ALL_CLICKS) == [[0, 1, 2, 3], [], [0, 1, 2, 3]]
    assert times_of(warm) == [[0, 2], [3], [0, 1, 2]]


@pytest.fixture(scope="module")
def weighted(spark, log, tmp_path_factory):
    """A run whose reader gives a heavy weight to the items whose ids end in 7, and none else."""
    read_clicks = prepare.read_clicks

    def read_weighted(*arguments):
        rows, *rest = read_clicks(*arguments)
        weight = F.when(F.col("item").endswith("7"), HEAVY).cast("float")
        return rows.withColumn("weight", weight), *rest

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prepare, "read_clicks", read_weighted)
        return make_run(log, tmp_path_factory.mktemp("weighted") / "run", SOFTMAX)


def mark_heavy(run):
    return np.char.endswith(table(run, "items")["id"].to_pylist(), "7")


def test_a_column_of_the_reader_reaches_the_buckets_and_the_shards(weighted, trained):
    given = np.where(mark_heavy(weighted), HEAVY, 1)
    clicks = Prepared(weighted).read_training(0)
    np.testing.assert_array_equal(clicks.weight, given[clicks.item])
    ours, plain = (table(run, "pairs").to_pandas() for run in (weighted, trained))
    np.testing.assert_allclose(ours["weight"], plain["weight"] * given[plain["i"]], rtol=1e-6)
    np.testing.assert_allclose(ours["click_weight"], given[plain["i"]] / plain["theta_i"], 1e-6)
    assert "click_weight" not in plain and "weight" not in table(trained, "clicks").column_names


@pytest.mark.parametrize(
    "changes",
    [{}, {"train.step": "ops"}, {"train.items": "sharded"}, {"train.loss": "logistic"}],
    ids=str,
)
def test_heavy_clicks_lift_their_items_in_training_and_in_the_refit(
    weighted, run, world, tmp_path, changes
):
    is_heavy = np.arange(120) % 10 == 7

    def share_of_lists(model):
        return is_heavy[np.argsort(-world.scores(model.with_debias(1)), axis=1)[:, :10]].mean()

    plain = retrain(run, SOFTMAX | changes)
    model = retrain(Run.open(shutil.copytree(weighted.uri, tmp_path / "weighted")), changes)
    for ours, theirs in ((model, plain), (model.before_refit(), plain.before_refit())):
        assert share_of_lists(ours) > 2 * share_of_lists(theirs)


@pytest.mark.parametrize("loss", ["softmax", "logistic"])
def test_fold_in_follows_each_clicks_weight(run, loss):
    model = retrain(run, {"train.loss": loss})
    fold_in, items = FoldIn(model), np.array([3, 40, 77, 101])
    clicked = to_numpy(model.items["vector"])[items]

    def score(weight):
        return clicked @ fold_in(Interactions.from_one_user(items, weight=weight))

    plain = score(None)
    np.testing.assert_allclose(score(np.ones(4, np.float32)), plain, atol=1e-5)
    weakest = plain.argmin()
    lifted = score(np.where(np.arange(4) == weakest, HEAVY, 1).astype(np.float32))
    assert lifted.argmax() == weakest
