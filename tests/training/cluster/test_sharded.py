import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import HOROVODRUN, PLAIN, quick, retrain, sets, shell, vectors
from tests.training.cluster.process_groups import IN_TURN, copy, fit_all
from upl_dist._config import override
from upl_dist._pipeline import Pipeline
from upl_dist._store import large
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._training.cluster.choice import choose_layout

SHARDED = {"train.items": "sharded"}
KINDS = [
    {"train.loss": "logistic"},
    {"train.loss": "logistic", "train.step": "ops"},
    {"train.loss": "softmax"},
    {"train.loss": "softmax", "train.step": "ops"},
    {"train.loss": "logistic", "train.shared_negatives": 16, "method": "bpr"},
]


@pytest.mark.slow
def test_three_owners_draw_their_own_pairs_and_learn_as_well_as_one_worker(run, world):
    jobs, alone = [], []
    for number, kind in enumerate(KINDS):
        config = override(
            quick({"pairs.explain": True}), PLAIN | kind | {"train.epochs": 8, "train.batch": 256}
        )
        with Pipeline() as pipeline:
            pipeline.write_pairs(run, config)
            pipeline.fit("train", run, config)
        alone.append(world.quality(world.scores(StoredModel(run))))
        jobs.append((copy(run, str(number)), "train", SHARDED))
    fit_all(3, jobs)
    for (folder, _, _), wanted in zip(jobs, alone, strict=True):
        model = StoredModel(Run.open(folder))
        assert (model.summary.items, model.summary.workers) == ("sharded", 3)
        draws = 8 * run.completed("prepare").summary.n_clicks
        assert {epoch.pairs for epoch in model.summary.history} == {draws}
        assert world.quality(world.scores(model)) > 0.97 * wanted, folder


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{"train.ranker": "mlp"}, {"method": "relmf"}], ids=str)
def test_three_owners_learn_as_well_as_three_replicas(log, run, world, kind):
    """These lose to one worker in either layout, and vary by a tenth, so seeds are averaged.

    With nothing held out, every model is that of the same epoch.
    """
    settings = PLAIN | kind | {"train.epochs": 8, "train.batch": 256, "split.validation": 0}
    with Pipeline() as pipeline:
        config = override(run.config(), settings)
        pipeline.prepare(log, run.uri, config)
        pipeline.fit("relevance", run, config)
        pipeline.write_pairs(run, config)
    jobs = [
        (
            copy(run, f"{items}-{seed}"),
            "train",
            settings | {"train.items": items, "train.seed": seed},
        )
        for items in ("replicated", "sharded")
        for seed in range(3)
    ]
    fit_all(3, jobs)
    found = [world.quality(world.scores(StoredModel(Run.open(folder)))) for folder, *_ in jobs]
    assert np.mean(found[3:]) > 0.97 * np.mean(found[:3])


@pytest.mark.slow
def test_a_leader_that_cannot_write_the_model_stops_the_others(run, trained):
    failing = (
        "import upl_dist._training.finishing.model_files as p\n"
        "def write(run, name, rows, columns):\n"
        "    next(columns['vector'].blocks); raise OSError(28, 'No space left on device')\n"
        "p.write_arrow = write\n"
    )
    jobs = json.dumps([(run.uri, "train", SHARDED | {"train.epochs": 1})])
    done = shell(*HOROVODRUN, "-np", 2, sys.executable, "-c", failing + IN_TURN, jobs)
    assert done.code != 0 and "worker 0: Storage failed" in done.err and "Lost" not in done.err
    np.testing.assert_array_equal(vectors(run), vectors(trained))


def test_the_size_of_spans_changes_nothing(run, trained, monkeypatch):
    warm = {"train.warm_start": trained.uri, "train.loss": "softmax", "train.epochs": 1}
    retrain(run, warm)
    wanted = StoredModel(run).manifest.digest
    monkeypatch.setattr(large, "_BYTES", 4 * 16 * 7)
    run.withdraw("relevance")
    assert retrain(run).manifest.digest == wanted


@pytest.mark.parametrize(
    ("items", "changes", "workers", "wanted"),
    [
        (10**8, {}, 1, "replicated, for one worker"),
        (2**19 - 1, {}, 2, "replicated, as there are under 524,288 items"),
        (2**19, {}, 2, "sharded, which is faster from 524,288 items"),
        (2**17, {"train.dim": 1024}, 2, "sharded, as their 512 MB are at least 512 MB"),
        (
            2**19,
            {"train.steps": 9},
            2,
            "replicated, as train.steps draws from pairs that do not lie within blocks",
        ),
    ],
)
def test_auto_follows_its_rule(items, changes, workers, wanted):
    source = SimpleNamespace(blocks=None)
    task = SimpleNamespace(settings=quick(changes).train, n_items=items, source=source)
    layout, reason = choose_layout(task, workers)
    assert f"{layout.name}, {reason}" == wanted


def test_the_choice_is_logged_and_adam_is_refused_by_name(upl, run):
    assert "items replicated, for one worker" in upl("train", run, "--force").err
    assert "up to date" in upl("train", run, *sets(SHARDED)).err
    done = upl("train", run, *sets(SHARDED | {"train.optimizer": "adam"}))
    assert done.code == 2 and "train.items=sharded does not work with train.optimizer" in done.err
