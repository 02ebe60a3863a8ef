import re

import numpy as np
import pytest

from tests.support import HOROVODRUN, PLAIN, ROOT, make_run, retrain, rewrite_shards, sets, shell
from upl_dist._store.model import StoredModel


def horovodrun(run, changes):
    return shell(
        *HOROVODRUN, "-np", 2, "python", ROOT / "jobs/train.py", run, "--force", *sets(changes)
    )


@pytest.mark.parametrize(
    "kept",
    [(None, 3, 0, 40), pytest.param((None, 0, 0, 0), marks=pytest.mark.slow)],
    ids=["uneven", "one has none"],
)
def test_two_workers_use_every_pair_once_an_epoch(run, kept):
    rows = rewrite_shards(
        run, lambda bucket, shard: {k: v[: kept[bucket]] for k, v in shard.items()}
    )
    done = horovodrun(run, {"train.round_pairs": 1000, "train.patience": 0})
    summary = StoredModel(run).summary
    assert done.code == 0, done.err
    assert summary.workers == 2 and [record.pairs for record in summary.history] == [rows] * 4


@pytest.mark.slow
def test_a_worker_may_own_no_user_at_all(spark, log, tmp_path):
    run = make_run(log, tmp_path / "run", {"split.buckets": 1, "method": "bpr"})
    summary = retrain(run, {"train.epochs": 1}, workers=2).summary
    assert summary.history[0].pairs == run.completed("pairs").summary.pairs


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param(
            {"train.ranker": "mlp", "train.batch": 64, "train.round_pairs": 100, "train.epochs": 1},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["long rounds", "touched rows only"],
)
def test_two_workers_learn_as_well_as_one(run, world, changes):
    alone = world.quality(world.scores(retrain(run, PLAIN | changes)))
    assert world.quality(world.scores(retrain(run, changes, workers=2))) == pytest.approx(
        alone, rel=0.03
    )


@pytest.mark.slow
def test_divergence_stops_every_worker_with_one_message(run):
    done = shell("upl", "train", run, "--workers", 2, "--set", "train.learning_rate=1e6")
    assert done.code == 3 and done.err.count("diverged") == 1 and "Traceback" not in done.err


@pytest.mark.slow
def test_an_error_on_one_worker_ends_them_all(run):
    rewrite_shards(
        run, lambda bucket, shard: {**shard, "i": shard["i"] - np.int32(999 * (bucket == 1))}
    )
    done = horovodrun(run, {})
    assert done.code != 0 and done.err.count("index out of range") == 1
    assert re.search(r"error: worker \d: .*bucket-00001", done.err)
