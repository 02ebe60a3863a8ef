"""Whole runs on catalogues that are large enough to share negatives."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.logs import generated_log
from tests.support import PLAIN, make_run, retrain, rewrite_shards, sets, table, vectors
from upl_dist import Config, UplError, load
from upl_dist._config import override, resolved
from upl_dist._evaluation.cautions import list_cautions
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._experiments.world import World
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

DEFAULTS = PLAIN | {
    "pairs.negatives": None,
    "train.learning_rate": None,
    "train.dim": 32,
    "train.epochs": 30,
}


@pytest.fixture(scope="module")
def topics(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("topics")
    log = generated_log(folder, 6000, 2400, 36_000)
    return make_run(log, folder / "run", DEFAULTS | {"train.loss": "softmax"})


@pytest.fixture
def large(topics, tmp_path):
    return Run.open(shutil.copytree(topics.uri, tmp_path / "large"))


def recall(run):
    return evaluate(run, run.config())["metrics"]["all"]["recall@20"]


@pytest.mark.parametrize(
    ("changes", "items", "clicks", "wanted"),
    [
        ({}, 100, 100, (True, 32, 2)),
        ({}, 1000, 10**6, (True, 128, 2)),
        ({}, 2000, 10**4, (True, 256, 2)),
        ({}, 10**5, 10**5, (True, 256, 2)),
        ({"train.loss": "logistic"}, 10**5, 10**7, (False, 0, 100)),
        ({"train.shared_negatives": 0}, 10**5, 10**7, (False, 0, 100)),
        ({"method": "ubpr"}, 10**5, 10**7, (False, 0, 100)),
        ({"pairs.negatives": 9}, 10**5, 10**7, (True, 256, 9)),
    ],
)
def test_the_settings_choose_the_loss_and_the_log_only_how_many_negatives(
    changes, items, clicks, wanted
):
    rules = (
        resolved.uses_softmax,
        resolved.resolve_shared_negatives,
        resolved.resolve_stored_negatives,
    )
    log = SimpleNamespace(n_items=items, n_clicks=clicks, default_loss="softmax")
    assert tuple(rule(override(Config(), changes), log) for rule in rules) == wanted


@pytest.mark.parametrize(
    ("budget", "largest_step"),
    [
        (resolved.resolve_usual_temperature, 1.02),
        (resolved.resolve_refit_share, 1.06),
        (lambda log: resolved.resolve_epoch_stretch(log, True), 1.02),
        (lambda log: resolved.resolve_epoch_stretch(log, False), 1.02),
        (lambda log: resolved.resolve_search_epochs(Config(), log), 2),
    ],
)
def test_no_budget_jumps_as_a_log_grows(budget, largest_step):
    sizes = (100 * 1.05 ** np.arange(350)).astype(int).tolist()
    found = np.array([budget(SimpleNamespace(n_items=n // 10, n_clicks=n)) for n in sizes[20:]])
    steps = found[:-1] / found[1:]
    assert found[0] > found[-1] > 0 and steps.min() >= 1 and steps.max() <= largest_step


@pytest.mark.parametrize("asked", [{"train.loss": "softmax"}, {"train.shared_negatives": 8}])
@pytest.mark.parametrize(
    ("key", "value"), [("method", "relmf"), ("train.ranker", "mlp"), ("train.optimizer", "adam")]
)
def test_what_cannot_share_is_refused_by_name(asked, key, value):
    with pytest.raises(UplError, match=f"{next(iter(asked))}.* does not work with {key}={value}"):
        override(Config(), asked | {key: value})


def test_a_large_catalogue_stores_few_pairs_and_learns_its_topics(topics):
    model = StoredModel(topics)
    assert len(table(topics, "pairs")) <= 2 * len(table(topics, "clicks"))
    assert model.summary.objective.loss == "softmax" and not list_cautions(model)
    assert recall(topics) > 0.6


def test_one_thread_repeats_exactly(large, topics):
    retrain(large)
    np.testing.assert_array_equal(vectors(large), vectors(topics))


def test_stored_weights_still_count(large, topics):
    rewrite_shards(large, lambda _, shard: {**shard, "weight": shard["weight"] * np.float32(9)})
    assert not np.allclose(vectors(retrain(large).run), vectors(topics), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{"pairs.negatives": 20}, {"train.l2": 0.1, "train.learning_rate": 0.2}, {"train.step": "ops"}],
    ids=str,
)
def test_released_settings_still_give_a_sound_model(large, topics, changes):
    retrain(large, changes)
    assert recall(large) > 0.95 * recall(topics)


@pytest.mark.slow
def test_two_workers_learn_as_well_as_one(large, topics):
    retrain(large, workers=2)
    assert recall(large) > 0.97 * recall(topics)
    lengths = np.linalg.norm(vectors(large)[-2400:], axis=1)
    np.testing.assert_allclose(lengths, 0.14**-0.5, rtol=1e-4)


def test_a_trainer_that_cannot_share_draws_the_negatives_that_the_shards_lack(large, upl):
    done = upl("train", large, *sets({"train.loss": "logistic", "train.epochs": 1}))
    assert done.code == 0 and "workers draw 20 negatives" in done.err
    assert StoredModel(large).summary.history[0].pairs > 9 * len(table(large, "pairs"))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["softmax", "logistic"])
def test_a_warm_start_from_either_loss_begins_ahead(large, topics, tmp_path, loss):
    earlier = Run.open(shutil.copytree(topics.uri, tmp_path / "earlier"))
    retrain(earlier, {"train.loss": loss, "train.learning_rate": 0.1})
    cold = StoredModel(topics)
    warm = retrain(large, {"train.warm_start": earlier.uri})
    assert warm.summary.history[0].validation > cold.summary.history[0].validation
    assert recall(large) > 0.97 * recall(topics)


def test_a_warm_start_keeps_its_loss(run):
    retrain(run, {"train.loss": "logistic", "train.epochs": 1})
    warm = retrain(run, {"train.loss": None, "train.warm_start": run.uri})
    assert warm.summary.objective.loss == "pairwise"
    assert retrain(run, {"train.warm_start": None}).summary.objective.loss == "softmax"


def test_a_new_user_is_recommended_the_topic_of_their_history(topics):
    history = {"new": [7, 207, 407, 1234]}
    items = load(topics.uri).recommend("new", 5, history=history)["item"].to_pylist()
    assert [int(item) % 200 for item in items] == [7] * 5


def test_a_user_whose_clicks_were_all_held_out_gets_the_average_vector(topics):
    model = StoredModel(topics)
    users = [user for bucket in range(4) for user in model.users(bucket).to_pylist()]
    average = pytest.approx(model.summary.mean_user, abs=1e-6)
    assert {(not user["clicks"], user["vector"] == average) for user in users} == {
        (True, True),
        (False, False),
    }


def test_every_export_gives_the_models_own_list(topics, upl, tmp_path):
    import faiss
    import tensorflow as tf

    assert upl("export", topics, "--out", tmp_path, "--saved-model", "--faiss").code == 0
    user = table(tmp_path, "user_vectors").to_pylist()[0]
    wanted = load(topics.uri).recommend(user["id"], 3, keep_seen=True).to_pydict()
    serve = tf.saved_model.load(str(tmp_path / "saved_model")).signatures["serving_default"]
    served = serve(user=tf.constant([user["id"]]), k=tf.constant(3))
    index = faiss.read_index(str(tmp_path / "faiss/items.index"))
    scores, _ = index.search(np.array([user["vector"]], np.float32), 3)
    assert [item.decode() for item in served["item"][0].numpy()] == wanted["item"]
    assert scores[0] == pytest.approx(wanted["score"], rel=1e-5)


@pytest.mark.slow
def test_the_search_raises_the_temperature_where_the_softmax_overfits(spark, tmp_path):
    world = World.generate(seed=7, users=1500, items=2100, offset=-4)
    settings = DEFAULTS | {"method": "bpr", "train.temperature": None}
    run = make_run(world.write_log(tmp_path / "log.csv"), tmp_path / "run", settings)
    quality = world.quality(world.scores(StoredModel(run)))
    assert quality > world.quality(world.scores(retrain(run, {"train.temperature": 0.14}))) + 0.03


@pytest.mark.slow
def test_two_workers_agree_on_the_softmax_for_real_tastes(spark, upl, real_data, tmp_path):
    log = real_data / "logs/movielens-small.csv"
    done = upl("run", log, "--out", tmp_path / "run", "--workers", 2, "--set", "method=bpr")
    summary = StoredModel(Run.open(tmp_path / "run")).summary
    assert done.err.count("a search has chosen") == 1 and summary.objective.loss == "softmax"
