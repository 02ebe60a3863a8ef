from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import make_run, quick, retrain, rewrite_shards, shell, vectors, write
from upl_dist import Model, UplError
from upl_dist._base.errors import Diverged
from upl_dist._config.resolved import resolve_relevance_negatives, resolve_relevance_patience
from upl_dist._method.rankers import sigmoid
from upl_dist._method.weights import METHODS
from upl_dist._store.model import StoredModel


def popularity_quality(world):
    return world.quality(np.tile(world.clicks.sum(axis=0), (len(world.clicks), 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        *({"method": method} for method in METHODS),
        {"train.step": "ops", "train.batch": 256},
        {"train.ranker": "mlp", "train.batch": 256},
        {"train.optimizer": "adam", "train.learning_rate": 0.01},
        {"relevance.loss": "squared"},
        {"relevance.loss": "log"},
    ],
    ids=str,
)
def test_every_method_learns_more_than_popularity(run, world, changes):
    model = retrain(run, {"train.epochs": 8, **changes})
    assert world.quality(world.scores(model)) > popularity_quality(world) + 0.03


def test_one_thread_and_a_seed_repeat_exactly(run, trained):
    retrain(run)
    np.testing.assert_array_equal(vectors(run), vectors(trained))
    retrain(run, {"train.seed": 1})
    assert not np.array_equal(vectors(run), vectors(trained))


def test_gamma_is_a_calibrated_probability(spark, world, log, tmp_path):
    file = write(
        tmp_path, "item,theta\n" + "".join(f"i{n},{t}\n" for n, t in enumerate(world.theta))
    )
    run = make_run(
        log,
        tmp_path / "run",
        {"propensity.file": file, "relevance.epochs": 20, "relevance.dim": 32},
    )
    scores = world.scores(StoredModel(run, "relevance"))
    gamma, truth = sigmoid(scores[np.isfinite(scores)]), world.gamma[np.isfinite(scores)]
    assert gamma.mean() == pytest.approx(0.9 * truth.mean(), rel=0.1)  # A tenth is held out.
    assert np.corrcoef(gamma, truth)[0, 1] > 0.3


def test_early_stopping_keeps_the_best_epoch(run):
    overfit = {"train.learning_rate": 0.3, "train.l2": 0, "train.epochs": 40, "train.patience": 2}
    summary = retrain(run, overfit | {"train.loss": "logistic"}).summary
    scores, kept = [record.validation for record in summary.history], vectors(run)
    assert summary.best_epoch == 1 + np.argmax(scores) < len(scores) < 40
    retrain(run, {"train.epochs": summary.best_epoch})
    np.testing.assert_array_equal(vectors(run), kept)
    assert len(retrain(run, {"train.epochs": 9, "train.patience": 0}).summary.history) == 9


@pytest.mark.parametrize("step", ["fused", "ops"])
@pytest.mark.parametrize("loss", [None, "logistic"])
def test_divergence_is_an_error_and_keeps_the_earlier_model(run, trained, step, loss):
    with pytest.raises(Diverged, match=r"Lower train\.learning_rate"):
        retrain(run, {"train.loss": loss, "train.learning_rate": 1e6, "train.step": step})
    np.testing.assert_array_equal(vectors(run), vectors(trained))


def test_an_index_out_of_range_names_its_shard(run):
    rewrite_shards(run, lambda bucket, shard: {**shard, "j": shard["j"] + np.int32(bucket == 2)})
    with pytest.raises(UplError, match=r"bucket-00002-\d+\.parquet has an index out of range"):
        retrain(run)


@pytest.mark.slow
def test_without_a_compiler_training_warns_and_uses_tensorflow_ops(run, tmp_path):
    done = shell(
        "upl", "train", run, "--force", env={"CXX": "false", "UPL_CACHE_DIR": str(tmp_path)}
    )
    assert done.code == 0 and "Using the slower TensorFlow ops" in done.err
    assert StoredModel(run).summary.step == "ops" and "\r" not in done.err


def test_tensorboard_gets_a_scalar_for_each_epoch(trained):
    import tensorflow as tf

    files = sorted(tf.io.gfile.glob(f"{trained}/tensorboard/train-*/*"))
    events = [tf.compat.v1.Event.FromString(r.numpy()) for r in tf.data.TFRecordDataset(files)]
    losses = [
        value.simple_value for e in events for value in e.summary.value if value.tag == "loss"
    ]
    assert losses == pytest.approx([record.loss for record in StoredModel(trained).summary.history])


def test_a_warm_start_carries_both_models_over_by_id(spark, trained, log, tmp_path):
    rows = [row for row in log.read_text().splitlines() if '"u0"' not in row and '"i0"' not in row]
    later = write(tmp_path, "\n".join([*rows, "new,i5", "u7,fresh"]))
    frozen = {"train.learning_rate": 1e-9, "relevance.learning_rate": 1e-9, "split.buckets": 3}
    run = make_run(later, tmp_path / "run", {"train.warm_start": trained.uri, **frozen})
    users, items = ["u1", "u300", "u599"], ["i1", "i60", "i119"]

    def score_without_biases(model):
        summary = model.summary.model_copy(update={"terms": None})
        manifest = model.manifest.model_copy(update={"summary": summary})
        return Model(StoredModel(model.run, manifest=manifest)).score(users, items)

    assert score_without_biases(StoredModel(run)) == pytest.approx(
        score_without_biases(StoredModel(trained).before_refit()), abs=1e-4
    )
    tastes = [
        dict(zip(m.items["id"].to_pylist(), m.items["vector"].to_pylist(), strict=True))["i60"][:-1]
        for m in (StoredModel(run, "relevance"), StoredModel(trained, "relevance"))
    ]
    assert tastes[0] == pytest.approx(tastes[1], abs=1e-4)
    with pytest.raises(UplError, match=r"train\.dim=16, not 8"):
        retrain(run, {"train.dim": 8})


@pytest.mark.parametrize(
    ("items", "clicks", "given", "wanted"),
    [
        (1000, 10**5, None, (5, 2)),
        (10**6, 2 * 10**6, None, (25, 2)),
        (10**6, 10**7, None, (5, 2)),
        (10**6, 10**9, None, (2, 6)),
        (10**6, 10**9, 1, (1, 2)),
    ],
)
def test_a_large_log_gets_shorter_epochs_of_relevance_and_more_patience(
    items, clicks, given, wanted
):
    shape = SimpleNamespace(n_items=items, n_clicks=clicks)
    config = quick({"relevance.negatives": given})
    assert (
        resolve_relevance_negatives(config, shape),
        resolve_relevance_patience(config, shape),
    ) == wanted
