"""Scores a run's model on its held-out clicks or on a test log."""

import logging
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from upl_dist._base.errors import is_forbidden
from upl_dist._base.locations import format_location
from upl_dist._config import Config
from upl_dist._evaluation.baselines import build_baselines
from upl_dist._evaluation.exposure import measure_exposure
from upl_dist._evaluation.frontier import trace_frontier
from upl_dist._evaluation.kinds import measure_kinds
from upl_dist._evaluation.measures import Contender, average, measure_by_subset, score_cells
from upl_dist._evaluation.rows import (
    CALIBRATED_ON,
    EvaluationRows,
    open_recommender,
    read_evaluation_rows,
)
from upl_dist._evaluation.samples import sample_rows_to_list
from upl_dist._evaluation.uncertainty import estimate_difference, estimate_interval
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import find_users
from upl_dist._serving.search.top_k import Cells, Lists
from upl_dist._store.arrays import to_numpy
from upl_dist._store.evaluations import store_evaluation
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_SCORES_WORTH_A_LINE = 1e9


def evaluate(
    run: Run, config: Config, test_log: str | None = None, debias: float | None = None
) -> dict[str, Any]:
    """Return the metrics. Without `debias` they are the run's own, and are stored in it."""
    result = measure_model(StoredModel(run).with_debias(debias), config, test_log)
    if debias is None:
        try:
            store_evaluation(run, result)
        except OSError as error:
            if not is_forbidden(error):
                raise
            log.warning("Cannot store the metrics in %s: %s", run, error)
    return result


def measure_model(
    served: StoredModel, config: Config, test_log: str | None = None
) -> dict[str, Any]:
    """Accuracy on held-out clicks is that before the refit. Exposure is always as served."""
    model, k = served if test_log else served.before_refit(), config.evaluation.k[-1]
    test = read_evaluation_rows(model, config, test_log)
    if len(model.items) * len(test.users.ids) > _SCORES_WORTH_A_LINE:
        sizes = f"{len(model.items):,}", f"{len(test.users.ids):,}"
        log.info("evaluate: ranking %s items for %s users.", *sizes)
    lists = test.make_lists(k)
    # Without candidates that are not relevant, every order would be perfect.
    scores = None if test.clicked.all() else score_cells(model, test, test.candidates)
    baselines = build_baselines(model, test, k)
    listed = sample_rows_to_list(served, len(test.users.ids))
    make_sample = cache(lambda: test.make_lists_for(listed, k))
    served_lists = make_sample() if model is served else _serve(served, test, listed, k)
    new_items = (
        _measure_new_items(model, make_sample(), test.relevant) if model.summary.catalogue else None
    )
    recommended = np.bincount(served_lists.item, minlength=len(served.items))
    counts = to_numpy(served.items["count"])
    return {
        "model": served.digest,
        "test": format_location(test_log) if test_log else None,
        "held_out": None if test_log or not model.summary.period else str(model.summary.period),
        "before_refit": model is not served,
        "users": len(test.users.ids),
        "unknown_users": int(np.count_nonzero(~test.users.known)),
        "clicks": len(test.relevant.row),
        "clicks_already_seen": test.count_seen_clicks(),
        "rows_fitted_on": test.unusable.get(CALIBRATED_ON, 0),
        "rows_left_out": test.count_left_out(),
        "calibration": served.calibration and served.calibration.summary.model_dump(mode="json"),
        "uncalibrated": _measure_uncalibrated(served, test, listed, k),
        "headline": test.choose_headline(k),
        **_measure_accuracy(model, test, Contender(lists, scores), baselines, listed, config),
        "groups": _measure_groups(test, lists, baselines),
        "exposure": {"k": k, **measure_exposure(served, served_lists)},
        "exposure_users": len(listed),
        "all_users": sum(served.buckets.users),
        "debias": model.dial.debias if model.dial else None,
        "frontier": trace_frontier(model, test, k) if served.dial else None,
        "kinds": measure_kinds(model, test, lists, baselines, k) if test.repeats else None,
        "target_events": (config if test_log else model.config).input.target_events,
        "new_items": new_items,
        "most_recommended": _list_most_recommended(served, recommended, counts),
    }


def _serve(served: StoredModel, test: EvaluationRows, rows: Array, k: int) -> Lists:
    users = find_users(served, [test.users.ids[row] for row in rows])
    return open_recommender(served).lists(users, k)


def _measure_accuracy(
    model: StoredModel,
    test: EvaluationRows,
    ours: Contender,
    baselines: Mapping[str, Contender],
    listed: Array,
    config: Config,
) -> dict[str, Any]:
    """The model's metrics, each baseline's, and the differences between them user by user.

    A baseline's exposure is that of the `listed` rows, as the model's is.
    """
    by_subset = measure_by_subset(model, test, ours, config.evaluation)
    by_user = by_subset.get("all", {})
    found: dict[str, Any] = {
        "metrics": {subset: average(values) for subset, values in by_subset.items()},
        "intervals": {name: estimate_interval(values) for name, values in by_user.items()},
        "differences": {},
        "lately_popular": None,
    }
    for name, baseline in baselines.items():
        theirs = measure_by_subset(model, test, baseline, config.evaluation).get("all", {})
        spread = measure_exposure(model, baseline.lists.where(np.isin(baseline.lists.row, listed)))
        found[name] = (average(theirs) if theirs else {}) | spread
        found["differences"][name] = {
            metric: estimate_difference(by_user[metric], theirs[metric]) for metric in theirs
        }
    return found


def _measure_uncalibrated(
    served: StoredModel, test: EvaluationRows, listed: Array, k: int
) -> dict[str, float | None] | None:
    """What the lists would be without the calibration, if one is applied."""
    if not (served.calibration and served.calibration.summary.applied):
        return None
    plain = StoredModel(served.run, manifest=served.manifest, additions=served.additions)
    model, rows = plain.before_refit() if test.is_held_out else plain, np.unique(test.relevant.row)
    lists = test.for_model(model).make_lists(k)
    recommended = np.bincount(_serve(plain, test, listed, k).item, minlength=len(plain.items))
    return {
        "recall": test.measure_recall(lists, rows) if len(rows) else None,
        "coverage": float(np.mean(recommended > 0)),
        "most_lists": int(recommended.max()),
    }


def _measure_new_items(
    model: StoredModel, lists: Lists, relevant: Cells
) -> dict[str, float | None]:
    """Their share of the lists, and of the clicks. An item that the model lacks is not one.

    For held-out clicks it takes the model before the refit, after which no clicked item is new.
    """
    is_new = to_numpy(model.items["count"]) == 0
    on_new = np.append(is_new, False).take(relevant.item, mode="clip")
    return {
        "items": int(np.count_nonzero(is_new)),
        "lists": float(np.count_nonzero(is_new[lists.item]) / max(1, len(lists.item))),
        "clicks": float(on_new.mean()) if len(on_new) else None,
    }


def _list_most_recommended(
    model: StoredModel, recommended: Array, counts: Array
) -> list[dict[str, Any]]:
    leaders = np.argsort(-recommended, kind="stable")[:10].tolist()
    ids = model.items["id"].take(leaders).to_pylist()
    return [
        {"item": item_id, "lists": int(recommended[item]), "clicks": int(counts[item])}
        for item, item_id in zip(leaders, ids, strict=True)
    ]


def _measure_groups(
    test: EvaluationRows, lists: Lists, baselines: Mapping[str, Contender]
) -> dict[str, dict[str, float]] | None:
    """The recall of returning users and of new ones, if there are both."""
    if not all(map(len, test.groups.values())):
        return None
    contenders = {"model": lists} | {name: baseline.lists for name, baseline in baselines.items()}
    return {
        group: {"users": len(rows)}
        | {name: test.measure_recall(found, rows) for name, found in contenders.items()}
        for group, rows in test.groups.items()
    }
