"""Scores a run's model on its held-out clicks or on a test log."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config import Config
from upl_dist._config.schema import EvaluationSettings
from upl_dist._errors import UplError
from upl_dist._evaluation.exposure import exposure
from upl_dist._evaluation.samples import sample_of_log, sample_of_model
from upl_dist._locations import shown
from upl_dist._logs import open_side_log, warn_if_unmatched
from upl_dist._method import Array
from upl_dist._method.metrics import catalogue_metrics, paper_metrics
from upl_dist._serving.lookup import Users, find_users, positions, union
from upl_dist._serving.top_k import Cells, Lists, Search, exact_scores
from upl_dist._store.arrays import to_numpy, whole
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._toolchain import usable_cores

log = logging.getLogger(__name__)

METRICS_FILE = "metrics.json"


@dataclass(frozen=True)
class _Test:
    """Items that the model lacks are numbered on from its own."""

    users: Users
    seen: Cells
    candidates: Cells
    clicked: Array
    n_items: int


def evaluate(run: Run, config: Config, test_log: str | None = None) -> dict[str, Any]:
    """Return the metrics, and store them in the run."""
    model, settings = StoredModel(run), config.evaluation
    test = _from_log(model, test_log, config) if test_log else _held_out(model, settings)
    clicks = Cells(*(column[test.clicked] for column in test.candidates))
    # An item that is left out of the lists as seen cannot count as missed.
    fresh = ~np.isin(clicks.keys(), test.seen.keys())
    relevant = union(Cells(clicks.row[fresh], clicks.item[fresh]))
    search = Search(to_numpy(model.items["vector"]), model.layers)
    lists = search.top(test.users.vectors, settings.k[-1], test.seen, relevant, usable_cores())

    counts = to_numpy(model.items["count"])
    recommended = np.bincount(lists.item, minlength=len(counts))
    leaders = np.argsort(-recommended, kind="stable")[:10]
    result = {
        "model": model.manifest.digest,
        "test": shown(test_log) if test_log else None,
        "users": len(test.users.ids),
        "unknown_users": int(np.count_nonzero(~test.users.known)),
        "clicks": len(relevant.row),
        "clicks_already_seen": int(np.count_nonzero(~fresh)),
        "metrics": _by_subset(model, test, relevant, lists, settings),
        "exposure": {"k": settings.k[-1], **exposure(recommended, counts)},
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


def _held_out(model: StoredModel, settings: EvaluationSettings) -> _Test:
    users = find_users(model, sample_of_model(model, settings.max_users))
    clicked = np.ones(len(users.held_out.row), bool)
    return _Test(users, users.clicks, users.held_out, clicked, len(model.items))


def _from_log(model: StoredModel, location: str, config: Config) -> _Test:
    opened = open_side_log(location, config.input)
    opened.announce(warn_if_unruled=True)
    rows = sample_of_log(opened, config.evaluation.max_users)
    if not pc.any(rows["click"]).as_py():
        raise UplError(f"{shown(location)} has no clicks under the run's input settings.")
    user, item = (whole(rows[name]).dictionary_encode() for name in ("user", "item"))
    users = find_users(model, user.dictionary.to_pylist())
    index = positions(model.items["id"], item.dictionary.to_pylist())
    _warn("user", user.dictionary, users.known, model.users(0))
    _warn("item", item.dictionary, index >= 0, model.items)
    unknown = int(np.count_nonzero(index < 0))
    index[index < 0] = len(model.items) + np.arange(unknown)
    cells = Cells(to_numpy(user.indices), index[to_numpy(item.indices)])
    return _Test(users, users.seen, cells, to_numpy(rows["click"]), len(model.items) + unknown)


def _warn(kind: str, ids: pa.Array, known: Array, ours: pa.Table) -> None:
    theirs = ids.filter(~known)[:3].to_pylist()
    warn_if_unmatched(kind, int(known.sum()), len(ids), theirs, ours["id"][:3].to_pylist())


def _by_subset(
    model: StoredModel, test: _Test, relevant: Cells, lists: Lists, settings: EvaluationSettings
) -> dict[str, dict[str, float]]:
    spare = (0, test.n_items - len(model.items))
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
    # Without candidates that are not relevant, every order would be perfect.
    scores = None if test.clicked.all() else _candidate_scores(model, test)
    is_hit = np.isin(Cells(lists.row, lists.item).keys(), relevant.keys())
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
            paper = paper_metrics(test.candidates.row[kept], scores[kept], test.clicked[kept])
            values |= {f"paper_{key}": value for key, value in paper.items()}
        found[name] = {"users": int(judged.sum())} | {k: float(v.mean()) for k, v in values.items()}
    return found


def _candidate_scores(model: StoredModel, test: _Test) -> Array:
    """An unknown item comes last."""
    vectors, (rows, items) = to_numpy(model.items["vector"]), test.candidates
    scores, known = np.full(len(rows), -np.inf), np.flatnonzero(items < len(vectors))
    for block in np.array_split(known, len(known) // 8192 + 1):
        scores[block] = exact_scores(
            test.users.vectors[rows[block]], vectors[items[block]], model.layers
        )
    return scores
