import dataclasses
import json
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import quick, retrain, rewrite_shards, sets, shell, vectors
from upl_dist._config import changed
from upl_dist._method.sampling import Pairs
from upl_dist._pipeline import Pipeline
from upl_dist._store import large
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster import rounds
from upl_dist._training.cluster.choice import choose_layout
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.task import ranker_task

SHARDED = {"train.items": "sharded"}
KINDS = [
    {},
    {"train.step": "ops"},
    {"train.loss": "softmax"},
    {"train.loss": "softmax", "train.step": "ops"},
    {"train.shared_negatives": 16, "method": "bpr"},
    {"train.ranker": "mlp"},
    {"method": "relmf"},
]

# Each pair of runs is trained by the same workers, in turn, which saves starting them again.
BOTH_WAYS = """
import json, sys
from upl_dist._config import changed
from upl_dist._store.run import Run
from upl_dist._training.worker import Team, fit

team = Team(1)
for folder, stage, changes in json.loads(sys.argv[1]):
    run = Run.open(folder)
    config = changed(run.config(), changes)
    fit(team, run, config, run.plan(stage, config))
"""


def fit_all(workers, jobs):
    done = shell("horovodrun", "-np", workers, sys.executable, "-c", BOTH_WAYS, json.dumps(jobs))
    assert done.code == 0, done.err


def copy(run, name):
    return str(shutil.copytree(run.uri, Path(run.uri).with_name(name)))


@pytest.mark.slow
def test_three_owners_train_the_model_that_three_replicas_do(run):
    """Both merge by one rule, so only rounding differs."""
    jobs = []
    for number, kind in enumerate([None, *KINDS]):
        with Pipeline() as pipeline:
            pipeline.pairs(run, changed(quick({"pairs.explain": True}), kind or {}))
        changes = {"train.epochs": 2, "train.round_pairs": 6000}
        jobs += [
            (
                copy(run, f"{number}-{items}"),
                "relevance" if kind is None else "train",
                changes | {"train.items": items},
            )
            for items in ("replicated", "sharded")
        ]
    fit_all(3, jobs)
    for (one, stage, _), (other, _, _) in zip(jobs[::2], jobs[1::2], strict=True):
        replicas, owners = (StoredModel(Run.open(folder), stage) for folder in (one, other))
        assert (replicas.summary.items, owners.summary.items) == ("replicated", "sharded")
        assert owners.items.schema == replicas.items.schema
        for name in ("vector", "accumulator"):
            for tables in ((replicas.items, owners.items), (replicas.users(1), owners.users(1))):
                wanted, found = (to_numpy(table[name]) for table in tables)
                np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=2e-3, err_msg=other)


def test_a_round_sends_the_rows_that_it_names_and_a_hot_item_once(run):
    def few_items(_, shard):
        return shard | {"i": np.zeros_like(shard["i"]), "j": 1 + shard["j"] % 5}

    rewrite_shards(run, few_items)
    summary = retrain(run, SHARDED | {"train.epochs": 1}, workers=2).summary
    # Worker 0 asks for three rows, returns them and lends three, of 17 numbers each.
    assert summary.history[0].bytes_per_round == 3 * 8 + 6 * 17 * 4


def test_an_owner_that_cannot_read_its_pairs_stops_the_others(run):
    rewrite_shards(
        run, lambda bucket, shard: shard | {"j": shard["j"] + np.int32(999 * (bucket == 1))}
    )
    done = shell("upl", "train", run, "--workers", 2, *sets(SHARDED))
    assert done.code == 2 and re.search(r"error: worker \d: .*out of range", done.err), done.err


@pytest.mark.slow
def test_a_leader_that_cannot_write_the_model_stops_the_others(run, trained):
    failing = (
        "import upl_dist._training.state.publish as p\n"
        "def write(run, name, rows, columns):\n"
        "    next(columns['vector'].blocks); raise OSError(28, 'No space left on device')\n"
        "p.write_arrow = write\n"
    )
    jobs = json.dumps([(run.uri, "train", SHARDED | {"train.epochs": 1})])
    done = shell("horovodrun", "-np", 2, sys.executable, "-c", failing + BOTH_WAYS, jobs)
    assert done.code != 0 and "worker 0: Storage failed" in done.err and "Lost" not in done.err
    np.testing.assert_array_equal(vectors(run), vectors(trained))


def test_blocks_change_nothing(run, trained, monkeypatch):
    warm = {"train.warm_start": trained.uri, "train.loss": "softmax", "train.epochs": 1}
    retrain(run, warm)
    wanted = StoredModel(run).manifest.digest
    monkeypatch.setattr(large, "_BYTES", 4 * 16 * 7)
    run.withdraw("relevance")
    assert retrain(run).manifest.digest == wanted


def test_a_large_table_gets_short_rounds_and_a_pool_of_negatives(trained):
    prepared = Prepared(trained)
    task = ranker_task(
        prepared, changed(trained.config(), {"train.loss": "softmax", "train.dim": 64})
    )
    assert choose_layout(task.settings, 10**8, 1)[0].name == "replicated"
    assert choose_layout(task.settings, 2**21 - 1, 16)[0].name == "replicated"
    kind, reason = choose_layout(task.settings, 2**21, 4)
    assert kind.name == "sharded" and "512 MB" in reason
    terms = np.ones((2**21, 1), np.float32)
    vast = dataclasses.replace(task, item_terms=terms, negative_sampler=None)
    layout = kind(vast, SimpleNamespace(rank=0, size=4))
    pairs = 10**8 / rounds.count_rounds(vast, 4, layout.most_pairs, 10**8, False)
    assert 2 * pairs == pytest.approx(2**21 / 4 / 6, rel=0.01)

    pairs = Pairs(*np.zeros((4, 800 * task.negative_sampler.batch), np.int32))
    task.negative_sampler.count = 1
    fresh, pooled = (
        task.negative_sampler.draw(Chunk(pairs, 0, 0, 0, 0), 0, 1, reuse) for reuse in (1, 40)
    )
    assert pooled.items.shape == fresh.items.shape
    assert len(np.unique(pooled.items)) <= 20 < len(np.unique(fresh.items))
    weights = np.zeros(120)
    for start in range(300):
        drawn = task.negative_sampler.draw(Chunk(pairs, 0, 0, start, 0), 0, 1, 40)
        weights += np.bincount(drawn.items.ravel(), drawn.weights.ravel(), 120)
    np.testing.assert_allclose(weights / (300 * 800) * 120, 1, atol=0.6)
    assert weights.sum() / (300 * 800) == pytest.approx(1, abs=0.02)


def test_the_choice_is_logged_and_adam_is_refused_by_name(upl, run):
    assert "items replicated, for one worker" in upl("train", run, "--force").err
    assert "up to date" in upl("train", run, *sets(SHARDED)).err
    done = upl("train", run, *sets(SHARDED | {"train.optimizer": "adam"}))
    assert done.code == 2 and "train.items=sharded does not work with train.optimizer" in done.err
