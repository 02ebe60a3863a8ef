"""A stop in the search, in the refit or at the very end loses little, and leaves nothing behind."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.fashions import fashions
from tests.support import make_run, retrain, vectors
from tests.training.cluster.process_groups import copy, fit_all
from upl_dist._base.errors import Interrupted
from upl_dist._store.checkpoints import read_progress
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._training.finishing import publish, refit
from upl_dist._training.loop.trainer import Trainer

SETTINGS = {
    "method": "bpr",
    "train.loss": "softmax",
    "train.temperature": None,
    "train.refit": True,
    "train.epochs": 6,
    "train.patience": 0,
    "pairs.negatives": 2,
    "train.round_pairs": 4000,
}


@pytest.fixture(scope="module")
def finished(spark, tmp_path_factory):
    return make_run(fashions(), tmp_path_factory.mktemp("finished") / "run", SETTINGS)


@pytest.fixture
def run(finished, tmp_path, caplog):
    caplog.set_level("INFO", "upl_dist")
    return Run.open(shutil.copytree(finished.uri, tmp_path / "run"))


class Rounds(list):
    """The phase of every round that is trained. It can send SIGTERM in one of them."""

    def __init__(self, monkeypatch):
        self.stop_in = None
        original = Trainer._train_round

        def train_round(trainer, *arguments):
            if len(self) == self.stop_in:
                os.kill(os.getpid(), signal.SIGTERM)
            self.append(trainer.phase.name)
            return original(trainer, *arguments)

        monkeypatch.setattr(Trainer, "_train_round", train_round)


def test_a_stop_in_any_phase_repeats_no_round_and_ends_in_the_same_model(run, monkeypatch, caplog):
    rounds = Rounds(monkeypatch)
    retrain(run)
    wanted, undisturbed = vectors(run), list(rounds)
    rounds.clear()
    search, refit_begins = undisturbed.count("search"), undisturbed.index("refit")
    progress = [read_progress(run, "checkpoints/train")]
    for rounds.stop_in in (0, search // 3, search - 1, refit_begins - 1, refit_begins):
        with pytest.raises(Interrupted):
            retrain(run)
        progress.append(read_progress(run, "checkpoints/train"))
        assert progress[-1] != progress[-2]
    assert not run.exists("checkpoints/train/latest.json")  # The validated model stands for it.
    retrain(run)
    assert rounds == undisturbed and not run.exists("checkpoints")
    np.testing.assert_array_equal(vectors(run), wanted)
    for said in ("the search in epoch", "the search after 2 of", "the refit in epoch"):
        assert f"resuming {said}" in caplog.text


@pytest.fixture
def failed_in_the_refit(run, monkeypatch):
    """The vectors that it should end with."""
    retrain(run)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(refit, "write_ranker", lambda *_: 1 / 0)
        retrain(run)
    return vectors(run)


def test_a_failure_after_the_refits_last_epoch_trains_nothing_again(
    run, failed_in_the_refit, monkeypatch
):
    rounds = Rounds(monkeypatch)
    retrain(run)
    assert not rounds
    np.testing.assert_array_equal(vectors(run), failed_in_the_refit)


def test_a_damaged_validation_model_is_trained_again(run, failed_in_the_refit, caplog):
    items = max(Path(run.uri).glob("model/*-judged/items.arrow"))
    items.write_bytes(items.read_bytes()[::-1])
    retrain(run)
    assert "The model before the refit is damaged" in caplog.text
    np.testing.assert_array_equal(vectors(run), failed_in_the_refit)


@pytest.mark.slow
def test_two_sharded_workers_finish_the_refit_of_one(run, failed_in_the_refit):
    """One job finds the refit's last checkpoint, and the other only the validation model."""
    folders = copy(run, "at its end"), copy(run, "at its start")
    shutil.rmtree(Path(folders[1], "checkpoints/train/all-clicks"))
    validated = run.read_json("checkpoints/train/validation-model.json")
    fit_all(2, [(folder, "train", {"train.items": "sharded"}) for folder in folders])
    np.testing.assert_allclose(vectors(folders[0]), failed_in_the_refit, atol=1e-6)
    for folder in folders:
        model = StoredModel(Run.open(folder))
        history = [epoch.model_dump() for epoch in model.summary.history]
        assert history == validated["summary"]["history"]
        assert model.matrix("count").sum() == run.completed("prepare").summary.clicks
        assert not Path(folder, "checkpoints").exists()


def test_a_stop_just_after_publishing_leaves_no_checkpoint_for_good(run, upl, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(publish, "remove_checkpoints", lambda *_: 1 / 0)
        retrain(run)
    assert run.exists("checkpoints/train/all-clicks")
    run.write_json("checkpoints/relevance/latest.json", {})  # From when the method was UPL.
    assert "up to date" in upl("train", run).err and upl("relevance", run).code == 0
    assert not run.exists("checkpoints")


def test_a_request_to_stop_after_the_last_round_is_not_lost(run, monkeypatch):
    publish_version, before = publish.publish_version, run.completed("train")

    def publish_slowly(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        publish_version(*arguments)

    monkeypatch.setattr(publish, "publish_version", publish_slowly)
    with pytest.raises(Interrupted):
        retrain(run)
    assert run.completed("train") != before and not run.exists("checkpoints")
