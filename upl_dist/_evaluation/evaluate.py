"""Scores a run's model on its held-out clicks or on a test log."""

import logging
from typing import Any

import numpy as np

from upl_dist._config import Config
from upl_dist._config.schema import EvaluationSettings
from upl_dist._evaluation.exposure import exposure
from upl_dist._evaluation.rows import Judged, rows_to_judge
from upl_dist._locations import shown
from upl_dist._method import Array
from upl_dist._method.metrics import catalogue_metrics, paper_metrics, shown_ndcg
from upl_dist._serving.top_k import Cells, Lists, Search, exact_scores
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._toolchain import usable_cores

log = logging.getLogger(__name__)

METRICS_FILE = "metrics.json"


def evaluate(run: Run, config: Config, test_log: str | None = None) -> dict[str, Any]:
    """Return the metrics, and store them in the run."""
    published, settings = StoredModel(run), config.evaluation
    model = published if test_log else published.judged()
    test = rows_to_judge(model, config, test_log)
    relevant, search = test.relevant, Search(model.item_vectors, model.layers)
    lists = search.top(test.users.vectors, settings.k[-1], test.seen, relevant, usable_cores())
    # Without candidates that are not relevant, every order would be perfect.
    scores = None if test.clicked.all() else _candidate_scores(model, test)

    counts = to_numpy(model.items["count"])
    recommended = np.bincount(lists.item, minlength=len(counts))
    leaders = np.argsort(-recommended, kind="stable")[:10]
    result = {
        "model": published.digest,
        "test": shown(test_log) if test_log else None,
        "held_out": None if test_log or not model.summary.period else str(model.summary.period),
        "before_refit": model is not published,
        "users": len(test.users.ids),
        "unknown_users": int(np.count_nonzero(~test.users.known)),
        "clicks": len(relevant.row),
        "clicks_already_seen": int(test.clicked.sum()) - len(relevant.row),
        "rows_fitted_on": test.fitted_on,
        "calibration": published.calibration
        and published.calibration.summary.model_dump(mode="json"),
        "metrics": _by_subset(model, test, lists, scores, settings),
        "popularity": _ranked_by("count", model, test, settings),
        "lately_popular": _ranked_by("recent", model, test, settings),
        "exposure": {"k": settings.k[-1], **exposure(recommended, counts)},
        "new_items": _new_items(counts, recommended, relevant) if model.summary.catalogue else None,
        "most_recommended": [
            {
                "item": model.items["id"][n].as_py(),
                "lists": int(recommended[n]),
                "clicks": int(counts[n]),
            }
            for n in leaders.tolist()
        ],
    }
    try:
        run.write_json(METRICS_FILE, result)
    except OSError as error:
        log.warning("Cannot store the metrics in %s: %s", run, error)
    return result


def _new_items(counts: Array, recommended: Array, relevant: Cells) -> dict[str, float | None]:
    """Their share of the lists, and of the clicks. An item that the model lacks is not one."""
    on_new = np.append(counts == 0, False).take(relevant.item, mode="clip")
    return {
        "items": int(np.count_nonzero(counts == 0)),
        "lists": float(recommended[counts == 0].sum() / max(1, recommended.sum())),
        "clicks": float(on_new.mean()) if len(on_new) else None,
    }


def _ranked_by(
    column: str, model: StoredModel, test: Judged, settings: EvaluationSettings
) -> dict[str, float] | None:
    """The figures of giving everyone the unseen items that have the most of something."""
    if column not in model.items.column_names:
        return None
    counts, k, users = to_numpy(model.items["count"]), settings.k[-1], len(test.users.ids)
    order = np.lexsort([-counts, -to_numpy(model.items[column])])
    needed = np.minimum(k + np.bincount(test.seen.row, minlength=users), len(order))
    row = np.repeat(np.arange(users), needed)
    cells = Cells(row, order[np.arange(len(row)) - np.searchsorted(row, row)])
    row, item = (column[~cells.among(test.seen)] for column in cells)
    rank = np.arange(1, len(row) + 1) - np.searchsorted(row, row)
    lists = Lists(*(column[rank <= k] for column in (row, item, rank, -rank)))
    place = np.pad(np.argsort(order), (0, test.n_items - len(order)), constant_values=len(order))
    scores = None if test.clicked.all() else -place[test.candidates.item]
    found = _by_subset(model, test, lists, scores, settings).get("all", {})
    return found | exposure(np.bincount(lists.item, minlength=len(counts)), counts)


def _by_subset(
    model: StoredModel,
    test: Judged,
    lists: Lists,
    scores: Array | None,
    settings: EvaluationSettings,
) -> dict[str, dict[str, float]]:
    relevant, spare = test.relevant, (0, test.n_items - len(model.items))
    theta = np.pad(to_numpy(model.items["theta"]), spare)
    weight = 1 / np.maximum(theta, theta[theta > 0].min())
    rare = np.pad(to_numpy(model.items["count"]), spare) < settings.rare_item_clicks
    n_users = len(test.users.ids)
    cold = np.bincount(test.users.clicks.row, minlength=n_users) < settings.cold_user_clicks
    everyone, everything = np.ones_like(cold), np.ones_like(rare)
    subsets = {
        "all": (everyone, everything),
        "cold_users": (cold, everything),
        "rare_items": (everyone, rare),
    }
    is_hit = Cells(lists.row, lists.item).among(relevant)
    found = {}
    for name, (users, items) in subsets.items():
        kept = users[relevant.row] & items[relevant.item]
        if not kept.any():
            continue
        count = np.bincount(relevant.row[kept], minlength=n_users)
        total = np.bincount(relevant.row[kept], weight[relevant.item[kept]], n_users)
        hits = np.zeros((n_users, min(settings.k[-1], test.n_items)))
        hits[lists.row, lists.rank - 1] = is_hit * items[lists.item] * weight[lists.item]
        judged = count > 0
        values = catalogue_metrics(
            hits[judged], count[judged], total[judged] / count[judged], settings.k
        )
        if scores is not None:
            kept = users[test.candidates.row] & items[test.candidates.item]
            rows = test.candidates.row[kept], scores[kept], test.clicked[kept]
            values["shown_ndcg@5"] = shown_ndcg(*rows)
            values |= {f"paper_{key}": value for key, value in paper_metrics(*rows).items()}
        found[name] = {"users": int(judged.sum())} | {k: float(v.mean()) for k, v in values.items()}
    return found


def _candidate_scores(model: StoredModel, test: Judged) -> Array:
    """An unknown item comes last."""
    vectors, (rows, items) = model.item_vectors, test.candidates
    scores, known = np.full(len(rows), -np.inf), np.flatnonzero(items < len(vectors))
    for block in np.array_split(known, len(known) // 8192 + 1):
        scores[block] = exact_scores(
            test.users.vectors[rows[block]], vectors[items[block]], model.layers
        )
    return scores
