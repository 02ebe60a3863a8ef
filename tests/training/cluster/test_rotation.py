"""Shards whose j were drawn within blocks, on a catalogue with a hot item."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks.logs import generated_log
from tests.support import (
    HOROVODRUN,
    PLAIN,
    make_run,
    retrain,
    rewrite_shards,
    shell,
    table,
    vectors,
)
from tests.training.cluster.process_groups import IN_TURN, copy, fit_all
from upl_dist import UplError
from upl_dist._config import override, resolved
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._pipeline import Pipeline
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._training.feed.spill import Spill

SETTINGS = PLAIN | {
    "pairs.negatives": None,
    "train.loss": "softmax",
    "train.items": "sharded",
    "train.dim": 32,
    "train.epochs": 7,
    "train.patience": 0,
}
REPLICATED = {"train.items": "replicated"}

# Each worker notes what its step is given, as indices of the run.
NOTING = """
import os, numpy as np
from upl_dist._training.loop.trainer import Trainer

def note(trainer, work):
    items = np.concatenate(list(trainer.tables.layout.list_row_items()))
    first = trainer.prepared.buckets.first_user
    users = np.concatenate([first[b] + np.arange(len(s)) for b, s in trainer.tables.spans.items()])
    work, state = list(work), trainer.state
    with open(f"{trainer.prepared.run}/noted-{trainer.group.rank}", "ab") as file:
        for (u, i, j, weight, _), draw in work:
            assert (items[draw(3).rows] == draw(3).items).all()
            when = np.broadcast_to([len(state.history), state.rounds_left], (len(u), 2))
            np.c_[when, users[u], items[i], items[j], weight].tofile(file)
    return work

def start(trainer, *more, original=Trainer.__init__):
    original(trainer, *more)
    train = trainer.step.train
    trainer.step.train = lambda by_thread: train([note(trainer, work) for work in by_thread])

Trainer.__init__ = start
"""
STOPPING = """
from upl_dist._training.loop.trainer import Trainer

def train_round(trainer, *more, original=Trainer._train_round):
    if len(trainer.state.history) == 1 and trainer.state.sums.get("rounds") == 2:
        trainer.job.stop_requested.set()
    return original(trainer, *more)

Trainer._train_round = train_round
"""


@pytest.fixture(scope="module")
def blocked(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("blocked")
    log = generated_log(folder, 6000, 2400, 36_000)
    with log.open("a") as file:
        file.writelines(f"{user},0\n" for user in range(6000))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resolved, "_BLOCKS_FROM_ITEMS", 0)
        return make_run(log, folder / "run", SETTINGS)


@pytest.fixture
def blocked_run(blocked, tmp_path):
    return Run.open(shutil.copytree(blocked.uri, tmp_path / "own"))


def recall(run):
    run = Run.open(str(run))
    return evaluate(run, run.config())["metrics"]["all"]["recall@20"]


def in_order(rows):
    return rows[np.lexsort(rows.T)]


def test_a_stored_j_lies_in_the_block_of_its_i_unless_that_is_hot(blocked):
    blocks, pairs = blocked.completed("pairs").summary.blocks, table(blocked, "pairs")
    i, j = pairs["i"].to_numpy(), pairs["j"].to_numpy()
    hot, together = blocks.is_hot(i), blocks.find_block(i) == blocks.find_block(j)
    assert 0 in blocks.hot and together[~hot].all() and together[hot].mean() < 0.02


@pytest.mark.slow
def test_two_workers_train_every_stored_pair_once_and_never_the_same_row(blocked_run):
    hot = blocked_run.completed("pairs").summary.blocks.hot
    alone = recall(retrain(blocked_run, REPLICATED).run)
    fit_all(2, [(blocked_run.uri, "train", {"train.items": "sharded"})], NOTING)
    noted = [np.fromfile(f"{blocked_run}/noted-{rank}").reshape(-1, 6) for rank in range(2)]
    both, stored = np.concatenate(noted), table(blocked_run, "pairs").to_pandas().to_numpy(float)
    for epoch in range(7):
        np.testing.assert_array_equal(in_order(both[both[:, 0] == epoch, 2:]), in_order(stored))
    touched = [{(*row[:2], item) for row in rows.tolist() for item in row[3:5]} for rows in noted]
    assert {item for *_, item in touched[0] & touched[1]} == set(hot)
    assert recall(blocked_run) > 0.97 * alone
    # The hot item has a seventh of the clicks, and a group a quarter of the blocks.
    _, loads = np.unique(noted[0][noted[0][:, 0] == 1, 1], return_counts=True)
    assert len(loads) == 8 and loads.max() < 1.15 * loads.mean()
    # Five moves of a group in two rotations, and 32 + 1 + 1 + 8 numbers to a row.
    last = blocked_run.completed("train").summary.history[-1]
    assert last.bytes_sent == pytest.approx(5 * 640 * 42 * 4, rel=0.1)


def test_shards_with_any_j_are_drawn_again_for_sharded_items(blocked_run, caplog):
    caplog.set_level("INFO", "upl_dist")
    blocked_run.withdraw("pairs")
    replicated = recall(retrain(blocked_run, REPLICATED).run)
    assert "workers draw" not in caplog.text
    summary = retrain(blocked_run, {"train.items": "sharded"}).summary
    assert not blocked_run.completed("pairs").summary.blocks and summary.items == "sharded"
    assert "The workers draw 2 negatives" in caplog.text and recall(blocked_run) > 0.97 * replicated


@pytest.mark.slow
def test_an_owner_that_cannot_read_its_pairs_stops_the_others(blocked_run):
    rewrite_shards(
        blocked_run,
        lambda bucket, shard: shard | {"j": shard["j"] + np.int32(9999 * (bucket == 1))},
    )
    done = shell("upl", "train", blocked_run, "--workers", 2)
    assert done.code == 2 and re.search(r"error: worker \d: .*out of range", done.err), done.err


@pytest.mark.slow
def test_three_workers_fit_every_kind_of_task(blocked_run):
    kinds = [
        ("relevance", {}),
        ("relevance", {"train.step": "ops", "train.batch": 256}),
        ("train", {"train.step": "ops"}),
        ("train", {"train.threads": 2}),
        ("train", {"train.loss": "logistic", "train.learning_rate": 0.2}),
        ("train", {"train.loss": "logistic", "train.ranker": "mlp", "train.epochs": 2}),
        ("train", {"train.learning_rate": 1e-12, "train.epochs": 2}),
    ]
    jobs = [(copy(blocked_run, f"three-{n}"), *kind) for n, kind in enumerate(kinds)]
    fit_all(3, jobs)
    for folder, stage, changes in jobs:
        alone = copy(blocked_run, f"alone-{Path(folder).name}")
        with Pipeline(force=True) as pipeline:
            pipeline.fit(
                stage, Run.open(alone), override(blocked_run.config(), changes | REPLICATED)
            )
        ours, theirs = (StoredModel(Run.open(run), stage).summary for run in (folder, alone))
        assert ours.items == "sharded" and ours.history[0].pairs == theirs.history[0].pairs
        assert ours.best.validation > theirs.best.validation - 0.05 * abs(theirs.best.validation), (
            changes
        )
    # Nothing was learnt in the last, so every row must have come through its transfers as it was.
    found, wanted = (
        to_numpy(StoredModel(Run.open(run)).items["vector"]) for run in (folder, alone)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.slow
def test_a_checkpoint_from_mid_rotation_goes_on_in_any_group(blocked_run):
    whole = copy(blocked_run, "whole")
    fit_all(2, [(whole, "train", {})])
    jobs = json.dumps([(blocked_run.uri, "train", {})])
    assert (
        "Interrupted" in shell(*HOROVODRUN, "-np", 2, "python", "-c", STOPPING + IN_TURN, jobs).err
    )
    for workers, items in ((2, "sharded"), (3, "sharded"), (1, "replicated")):
        run = copy(blocked_run, f"{workers}-{items}")
        done = shell(
            "upl", "train", run, "--force", "--workers", workers, "--set", f"train.items={items}"
        )
        assert done.code == 0 and "resuming in epoch 2" in done.err, done.err
        history = Run.open(run).completed("train").summary.history
        assert {epoch.pairs for epoch in history} == {blocked_run.completed("pairs").summary.pairs}
        assert recall(run) == pytest.approx(recall(whole), rel=0.03)
    np.testing.assert_array_equal(
        vectors(Path(blocked_run.uri).with_name("2-sharded")), vectors(whole)
    )


def test_one_worker_learns_as_well_from_two_groups_as_from_the_whole_table(blocked_run, blocked):
    summary = blocked.completed("train").summary
    assert summary.items == "sharded" and summary.history[-1].rounds == 2
    assert {epoch.pairs for epoch in summary.history} == {len(table(blocked, "pairs"))}
    assert recall(blocked_run) > 0.97 * recall(retrain(blocked_run, REPLICATED).run)


def test_resampled_epochs_do_not_pile_up_on_the_workers_disk(blocked_run, monkeypatch):
    ends, put = [], Spill.put
    monkeypatch.setattr(Spill, "put", lambda *both: ends.append(put(*both)) or ends[-1])
    retrain(blocked_run, {"train.steps": 20, "train.batch": 512, "train.epochs": 5})
    sorted_pairs = [end for end in ends if end.shape[1:] == (5,)]
    assert sum(end.shape[0] for end in sorted_pairs) == 5 * 20 * 512
    assert max(end.offset for end in sorted_pairs) <= 20 * 20 * 512


def test_a_j_outside_its_block_is_refused(blocked_run):
    rewrite_shards(blocked_run, lambda _, shard: shard | {"j": shard["j"][::-1]})
    with pytest.raises(UplError, match=r"parquet has a j outside its i's block"):
        retrain(blocked_run)
