import functools
import json
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from tests.processes import Job
from tests.support import HOROVODRUN, PLAIN, ROOT, contents, retrain, sets, shell, vectors
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

pytestmark = pytest.mark.slow

LONG = PLAIN | {
    "train.epochs": 6,
    "train.patience": 0,
    "train.round_pairs": 2000,
    "train.checkpoint_seconds": 0,
}


def training(launcher, run, workers=2, items="replicated"):
    settings = sets(LONG | {"train.items": items})
    if launcher == "horovodrun":
        return [*HOROVODRUN, "-np", workers, "python", ROOT / "jobs/train.py", run, *settings]
    return ["upl", "train", run, "--workers", workers, *settings]


def saved(run):
    """The number of the last complete checkpoint."""
    pointer = Path(run.uri, "checkpoints/train/latest.json")
    return json.loads(pointer.read_text())["complete"][0]["number"] if pointer.exists() else 0


def is_worker(process):
    return "HOROVOD_RANK" in process.environ() and "python" in process.name()


@pytest.fixture(scope="module")
def undisturbed(trained, tmp_path_factory):
    @functools.cache
    def model(items):
        run = Run.open(shutil.copytree(trained.uri, tmp_path_factory.mktemp("whole") / "run"))
        return retrain(run, LONG | {"train.items": items}, workers=2)

    return model


@pytest.mark.parametrize(("launcher", "items"), [("upl", "sharded"), ("horovodrun", "replicated")])
def test_killed_training_resumes_to_the_same_model(run, trained, undisturbed, launcher, items):
    rng = random.Random(launcher)
    for victim, during_a_save in (("worker", True), ("launcher", False), ("worker", False)):
        target = saved(run) + rng.randint(3, 25)
        with Job(*training(launcher, run, 2, items)) as job:
            job.until(lambda target=target: saved(run) >= target - 2)
            chosen = job.process if victim == "launcher" else rng.choice(job.processes(is_worker))
            job.until(lambda target=target: saved(run) >= target)
            if during_a_save:
                job.until(lambda: run.exists(f"checkpoints/train/{saved(run) + 1:06}"))
            else:
                time.sleep(rng.random() / 10)
            chosen.kill()
            assert job.ends() != 0
        np.testing.assert_array_equal(vectors(run), vectors(trained))
    done = shell(*training(launcher, run, 2, items))
    assert done.code == 0 and "resuming" in done.err
    np.testing.assert_array_equal(vectors(run), vectors(undisturbed(items).run))


@pytest.mark.parametrize(
    ("first", "before", "then", "after"),
    [
        ("upl", "replicated", 1, "replicated"),
        ("horovodrun", "replicated", 3, "replicated"),
        ("upl", "sharded", 3, "sharded"),
        ("horovodrun", "sharded", 1, "replicated"),
        ("upl", "replicated", 2, "sharded"),
    ],
)
def test_sigterm_checkpoints_and_another_number_of_workers_finishes(
    run, trained, world, undisturbed, first, before, then, after
):
    seldom = ["--set", "train.checkpoint_seconds=999"]
    with Job(*training(first, run, 2, before), *seldom) as job:
        job.until(lambda: saved(run) >= 2)
        job.process.send_signal(signal.SIGTERM)
        code = job.ends()
        # Two of horovodrun's threads race to reap each worker, and the loser reports 0 for it.
        assert code == 143 or first == "horovodrun"
        assert "after a checkpoint" in job.output
    assert run.completed("train") == trained.completed("train")
    done = shell(*training("upl", run, then, after))
    model = StoredModel(run)
    assert done.code == 0 and "resuming" in done.err and model.summary.workers == then
    assert model.summary.items == after
    # Sharded workers draw these shards again, and also count the draws that hit a click.
    stored = run.completed("pairs").summary
    draws = stored.negatives * run.completed("prepare").summary.n_clicks
    in_an_epoch = {"replicated": stored.pairs, "sharded": draws}
    least, most = sorted([in_an_epoch[before], in_an_epoch[after]])
    counts = [epoch.pairs for epoch in model.summary.history]
    assert counts[-1] == in_an_epoch[after] and least <= min(counts) <= max(counts) <= most
    ours, wanted = (world.quality(world.scores(m)) for m in (model, undisturbed("replicated")))
    assert ours == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize(("victim", "folder"), [("java", "users"), ("python", "pairs")])
def test_a_killed_spark_driver_leaves_nothing_that_counts(trained, log, tmp_path, victim, folder):
    trained.write_json("../settings.json", trained.config().model_dump(exclude_none=True))
    out = tmp_path / "run"
    command = [
        "upl",
        "run",
        log,
        "--out",
        out,
        "--config",
        Path(trained.uri).with_name("settings.json"),
    ]
    with Job(*command) as job:
        [java] = job.until(
            lambda: "rows read" in job.output and job.processes(lambda p: p.name() == "java")
        )
        job.until(lambda: any((out / folder).glob("*.parquet")))
        (java if victim == "java" else job.process).kill()
        assert job.ends() != 0
        assert victim == "python" or "error: Spark failed" in job.output
    assert not (out / "manifests/train.json").exists()
    assert shell(*command).code == 0
    assert contents(out, "pairs") == contents(trained, "pairs")
    np.testing.assert_array_equal(vectors(out), vectors(trained))


def test_a_disk_that_really_fills_leaves_the_earlier_model(trained, tmp_path):
    if shell("mount", "-t", "tmpfs", "-o", "size=12m", "none", tmp_path).code:
        pytest.skip("cannot mount a small disk here")
    try:
        run = shutil.copytree(trained.uri, tmp_path / "run")
        done = shell("upl", "train", run, "--set", "train.dim=4096", "--set", "train.epochs=1")
        assert done.code == 1 and "No space left" in done.err and "Traceback" not in done.err
        assert shell("upl", "recommend", run).out == shell("upl", "recommend", trained).out != ""
    finally:
        shell("umount", "--lazy", tmp_path)


@pytest.mark.slow
def test_a_limit_on_address_space_is_named_and_not_worth_a_retry(run):
    done = shell("bash", "-c", 'ulimit -v 2000000; upl train "$0" --force', run)
    assert done.code == 2 and "may map only 1.9 GiB" in done.err, done.err
