"""What a run must pass to be promoted: alone, beside the current run, and beside earlier nights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from upl_dist._config import Config, override
from upl_dist._evaluation.evaluate import measure_model
from upl_dist._evaluation.rows import open_recommender
from upl_dist._evaluation.samples import sample_model_users
from upl_dist._evaluation.tables import get_baselines
from upl_dist._promotion import list_checks, log_checks, recall_checks
from upl_dist._promotion.check import Check
from upl_dist._promotion.long_run import check_long_run
from upl_dist._serving.ids.lookup import Users, find_users
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.evaluations import read_evaluation
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import Night

_MOST_USERS = 20_000


def run_checks(
    model: StoredModel, current: StoredModel | None, nights: Sequence[Night], config: Config
) -> tuple[list[Check], Night]:
    """Also gives the run's own figures, for later nights."""
    most_users, k = min(config.evaluation.max_users, _MOST_USERS), config.evaluation.k[-1]
    config, limits = override(config, {"evaluation.max_users": most_users}), config.promotion
    result = read_evaluation(model.run, model.digest)
    if not (result and "differences" in result):
        result = measure_model(model, config)
    users = find_users(model, sample_model_users(current or model, most_users))
    lists = _serve(model, users, k)
    checks = list(recall_checks.check_baselines(result, limits))
    checks.append(list_checks.check_flood(model, lists, k, limits))
    tonight, best_recall = _describe_night(model, lists, result)
    if current:
        before = find_users(current, users.ids)
        checks += log_checks.check_log(model, current, nights, limits)
        checks += log_checks.check_clicks(model, users.seen, current, before.seen, limits)
        earlier_lists = _serve(current, before, k)
        checks += list_checks.compare_lists(model, lists, current, earlier_lists, k, limits)
        checks.append(recall_checks.check_recall(model, current, config))
        checks += check_long_run(tonight, best_recall, nights, limits)
    return checks, tonight


def _serve(model: StoredModel, users: Users, k: int) -> Cells:
    lists = open_recommender(model).lists(users, k)
    return Cells(lists.row, lists.item)


def _describe_night(
    model: StoredModel, lists: Cells, result: Mapping[str, Any]
) -> tuple[Night, float | None]:
    """Also gives the upper end of its recall's interval."""
    metric = f"recall@{result['exposure']['k']}"
    baselines = [figures[metric] for figures in get_baselines(result).values() if metric in figures]
    night = Night(
        clicks=log_checks.count_clicks(model),
        last_hour=log_checks.find_last_hour(log_checks.read_log_summary(model)),
        items_listed=len(np.unique(lists.item)),
        recall=result["metrics"].get("all", {}).get(metric),
        baseline_recall=max(baselines, default=None),
    )
    interval = result["intervals"].get(metric)
    return night, interval[1] if interval else None
