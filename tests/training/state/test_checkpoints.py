import errno
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support import PLAIN, retrain, vectors
from upl_dist._base.errors import Interrupted
from upl_dist._store import folder
from upl_dist._store.folder import Folder
from upl_dist._training.loop.trainer import Trainer

ROUNDS = {"train.round_pairs": 10_000, "train.checkpoint_seconds": 0, "train.patience": 0}


@pytest.fixture
def stopped(run, monkeypatch, request):
    """A run that was asked to stop in its second epoch, and the vectors it should end with."""
    retrain(run, ROUNDS | getattr(request, "param", {}))
    original, rounds = Trainer._train_round, iter(range(6))

    def train_round(trainer, *arguments):
        if next(rounds, None) is None:
            trainer.job.stop_requested.set()
        return original(trainer, *arguments)

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(Trainer, "_train_round", train_round)
        retrain(run)
    return vectors(run), sorted(Path(run.uri, "checkpoints/train").glob("0*"))


@pytest.mark.parametrize(
    "stopped", [{}, {"train.loss": "softmax"}, {"train.items": "sharded"}], indirect=True, ids=str
)
def test_a_stopped_run_resumes_to_the_same_model(run, stopped, caplog):
    wanted, checkpoints = stopped
    caplog.set_level("INFO")
    retrain(run)
    np.testing.assert_array_equal(vectors(run), wanted)
    assert "resuming in epoch 2" in caplog.text
    assert len(checkpoints) <= 3 and not run.exists("checkpoints/train")


@pytest.mark.slow
@pytest.mark.parametrize("file", ["items.arrow", "users-00002.arrow", "state.json"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, stopped, caplog, file):
    wanted, checkpoints = stopped
    (checkpoints[-1] / file).write_bytes((checkpoints[-1] / file).read_bytes()[::-1])
    retrain(run)
    np.testing.assert_array_equal(vectors(run), wanted)
    assert file in caplog.text and "Using the checkpoint before" in caplog.text


def test_a_checkpoint_goes_only_once_a_later_one_is_on_the_disk(run, monkeypatch):
    synced, there, remove = set(), [], Folder.remove

    def slow_disk(path):
        time.sleep(0.02)
        synced.add(Path(path))

    def noting(holder, name):
        if name.startswith("checkpoints/train/"):
            going = Path(run.uri, name)
            later = [path for path in going.parent.glob("0*") if path > going]
            there.append(any(set(path.glob("*.arrow")) <= synced for path in later))
        remove(holder, name)

    monkeypatch.setattr(folder, "sync_to_disk", slow_disk)
    monkeypatch.setattr(Folder, "remove", noting)
    monkeypatch.setattr(Trainer, "validate", lambda trainer: len(trainer.state.history))
    retrain(run, PLAIN | {"train.patience": 0})
    assert there == [True, True]


def test_other_settings_do_not_resume_it(run, stopped, caplog):
    caplog.set_level("INFO")
    retrain(run, {"train.l2": 0.1})
    assert "resuming" not in caplog.text and "epoch 1," in caplog.text


@pytest.mark.parametrize("full_at", ["checkpoints/", "users-00003", "model/", "manifests/train"])
def test_a_full_disk_leaves_the_earlier_model(run, trained, upl, monkeypatch, full_at):
    original = Folder.write

    def write(folder, name, data, durable=True):
        if full_at in name:
            with folder.writing(name) as stream:
                stream.write(data[:10])
                raise OSError(errno.ENOSPC, "No space left on device")
        return original(folder, name, data, durable)

    monkeypatch.setattr(Folder, "write", write)
    done = upl("train", run, "--set", "train.dim=4")
    assert done.code == 1 and "No space left" in done.err
    np.testing.assert_array_equal(vectors(run), vectors(trained))
