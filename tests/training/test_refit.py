import json

import numpy as np
import pandas as pd
import pytest

from tests.fashions import DAY, DEFAULTS, START, fashions, pairs_of
from tests.support import make_run, retrain
from tests.training.cluster.process_groups import copy, fit_all
from upl_dist import load
from upl_dist._config import resolved
from upl_dist._serving.ids.lookup import read_bucket_users
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection.temperature import find_peak

ROWS = fashions(1)
# On the last day an item arrives, which some users and one newcomer click.
FANS = ["newcomer", *ROWS["user"][ROWS["item"] == ROWS["item"].mode()[0]]]
ARRIVAL = pd.DataFrame({"user": FANS[:60], "item": "arrival", "timestamp": START + 60 * DAY})
LOG = pd.concat([ROWS, ARRIVAL])
NO_BIASES = DEFAULTS | {"train.popularity": 0, "train.trend": 0}


def stored(model, kind):
    items, found = model.items["id"].to_pylist(), set()
    for bucket in range(len(model.buckets)):
        users = read_bucket_users(model, bucket)
        found |= {(users.ids[u], items[i]) for u, i in zip(*getattr(users, kind), strict=True)}
    return found


@pytest.fixture(scope="module")
def first(spark, tmp_path_factory):
    return make_run(LOG, tmp_path_factory.mktemp("refit") / "run", NO_BIASES)


@pytest.fixture
def refit_run(first, request):
    return Run.open(copy(first, request.node.name))


def place_of_the_arrival(run):
    lists = load(run.uri).recommend(FANS[1:60], k=200, keep_seen=True).to_pandas()
    return lists["rank"][lists["item"] == "arrival"].median()


@pytest.mark.slow
@pytest.mark.parametrize("share", [1 / 2, 1 / 5])
@pytest.mark.parametrize(
    "changes",
    [{}, {"method": "upl", "train.loss": "softmax"}, {"method": "relmf"}],
    ids=["bpr", "upl", "relmf"],
)
def test_the_published_model_has_learnt_the_held_out_clicks(refit_run, monkeypatch, changes, share):
    monkeypatch.setattr("upl_dist._training.finishing.refit.resolve_refit_share", lambda _: share)
    unfitted = retrain(refit_run, changes | {"train.refit": False}).item_vectors.copy()
    before = place_of_the_arrival(refit_run)
    model = retrain(refit_run, {"train.refit": True})
    assert place_of_the_arrival(refit_run) < before / 2
    assert stored(model, "clicks") == pairs_of(LOG) and not stored(model, "held_out")
    np.testing.assert_array_equal(model.before_refit().item_vectors, unfitted)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"train.ranker": "mlp"},
        {"train.optimizer": "adam", "train.steps": 3},
        {"train.step": "ops", "train.loss": "softmax"},
        {"train.dim": 1, "method": "wmf"},
    ],
    ids=["mlp", "adam", "ops", "one factor"],
)
def test_other_models_are_refitted_and_served(refit_run, changes):
    model = retrain(refit_run, DEFAULTS | changes)
    assert stored(model, "clicks") == pairs_of(LOG) and model.summary.judged
    assert np.isfinite(load(refit_run.uri).recommend("newcomer")["score"]).all()


def test_with_nothing_held_out_the_biases_are_as_usual_or_as_set_with_no_refit(spark, tmp_path):
    run = make_run(LOG, tmp_path / "run", DEFAULTS | {"split.validation": 0})
    summary = StoredModel(run).summary
    assert not (summary.judged or summary.terms.recalls)
    assert (summary.terms.popularity, summary.terms.trend) == (0.5, 1)
    model = retrain(run, {"train.trend": 16})
    assert load(run.uri).recommend("u1", 1, keep_seen=True)["item"].to_pylist() == ["arrival"]
    assert model.summary.terms.half_life == summary.terms.half_life


def test_figures_on_held_out_clicks_come_from_before_and_say_so(upl, refit_run):
    refitted = json.loads(upl("evaluate", refit_run, "--json").out)
    assert "from before it learnt from the held-out clicks" in upl("evaluate", refit_run).out
    retrain(refit_run, {"train.refit": False})
    plain = json.loads(upl("evaluate", refit_run, "--json").out)
    assert refitted["before_refit"] and not plain["before_refit"]
    assert refitted["metrics"] == plain["metrics"] != {}


@pytest.mark.slow
def test_a_warm_start_is_never_validated_on_a_click_that_it_has_seen(spark, tmp_path):
    """The first day's split is random, so it learns most of what the next ones hold out."""
    days = [ROWS[: len(ROWS) - later] for later in (200, 100, 0)]
    earlier = make_run(days[0], tmp_path / "0", NO_BIASES | {"split.by": "random"})
    learnt = stored(StoredModel(earlier).before_refit(), "clicks")
    for number, rows in enumerate(days[1:], 1):
        earlier = make_run(
            rows, tmp_path / str(number), NO_BIASES | {"train.warm_start": earlier.uri}
        )
        latest = pairs_of(rows[-earlier.completed("prepare").summary.validation_clicks :])
        assert latest & learnt
        assert stored(StoredModel(earlier).before_refit(), "held_out") == latest - learnt
        learnt |= pairs_of(rows) - latest


def test_a_run_keeps_its_last_two_models_with_their_validation_models(refit_run):
    earlier, model = retrain(refit_run), retrain(refit_run)
    kept = {
        folder for m in (earlier, model) for folder in (m.summary.folder, m.summary.judged.folder)
    }
    assert {f"model/{name}" for name in refit_run.listing("model")} == kept


def test_a_search_chooses_the_temperature_once_and_a_warm_start_keeps_it(refit_run, monkeypatch):
    tried, epoch = [], Trainer.train_epoch

    def noting(trainer):
        epoch(trainer)
        if trainer.phase.name == "search":
            score = trainer.validator.score(trainer.tables.layout.fetch, weighted=False)
            tried.append((trainer.task.objective.length**-2, score))

    monkeypatch.setattr(Trainer, "train_epoch", noting)
    settings = {"train.loss": "softmax", "train.epochs": 5, "train.refit": False}
    settings["train.temperature"] = None
    chosen = retrain(refit_run, settings).summary.objective.length ** -2
    usual = resolved.resolve_usual_temperature(refit_run.completed("prepare").summary)
    assert sorted(t / usual for t, _ in tried) == pytest.approx([2**-0.5, 1, 2**0.5])
    assert min(tried, key=lambda candidate: abs(np.log(candidate[0] / chosen))) == max(
        tried, key=lambda candidate: candidate[1]
    )
    again = retrain(refit_run, {"train.warm_start": refit_run.uri}).summary.objective.length ** -2
    assert again == pytest.approx(chosen) and chosen != pytest.approx(usual) and len(tried) == 3


@pytest.mark.parametrize(
    ("best", "reach", "wanted", "rungs"),
    [
        (0.3, 3, 0.3, [-1, 0, 1]),
        (1.8, 3, 1.8, [0, 1, 2, 3]),
        (-2.2, 3, -1, [-1, 0, 1]),
        (9, 3, 3, [0, 1, 2, 3]),
        (9, 1, 1, [-1, 0, 1]),
    ],
)
def test_the_search_climbs_to_the_peak_within_its_reach(best, reach, wanted, rungs):
    tried = set()
    peak = find_peak(lambda rung: tried.add(rung) or -((rung - best) ** 2), reach)
    assert peak == pytest.approx(wanted) and sorted(tried) == rungs


@pytest.mark.slow
def test_two_workers_choose_biases_and_refit_in_either_layout(refit_run):
    changes = DEFAULTS | {"train.loss": "softmax"}
    alone = retrain(refit_run, changes).summary.terms
    runs = [copy(refit_run, layout) for layout in ("replicated", "sharded")]
    jobs = [(run, "train", {"train.items": run.rpartition("/")[2]}) for run in runs]
    fit_all(2, jobs)
    for run in runs:
        model = StoredModel(Run.open(run))
        assert model.summary.workers == 2 and stored(model, "clicks") == pairs_of(LOG)
        assert model.summary.terms.recalls[1] == pytest.approx(alone.recalls[1], rel=0.1)
        for column in ("count", "recent"):
            np.testing.assert_allclose(
                model.items[column], StoredModel(refit_run).items[column], 1e-5
            )
        assert "arrival" in load(run).recommend(FANS[-1], k=20)["item"].to_pylist()


@pytest.mark.parametrize(
    ("cooling", "scores", "kept", "epochs"),
    [
        ("adaptive", [1, 2, 1.999], 6, 6),  # Three slow epochs and three others. The loss is noise.
        ("adaptive", [1, 2, 1.9], 2, 5),
        ("adaptive", [1.1**n for n in range(30)], 11, 11),
        ("fixed", [1.1**n for n in range(30)], 2, 2),
    ],
)
def test_the_validation_scores_decide_how_long_the_softmax_trains(
    refit_run, monkeypatch, cooling, scores, kept, epochs
):
    monkeypatch.setattr(Trainer, "validate", lambda t: scores[: len(t.state.history) + 1][-1])
    settings = {"train.loss": "softmax", "train.epochs": 30, "train.cooling": cooling}
    summary = retrain(refit_run, settings | {"train.refit": False}).summary
    assert (summary.best_epoch, len(summary.history)) == (kept, epochs)
