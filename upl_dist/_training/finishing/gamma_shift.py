"""Makes θ·γ add up to the clicks in the log, and records how near it comes.

The log's clicks are known exactly, so only the model's side is sampled. Counting the clicks among
sampled cells would find next to none in a large catalogue.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.rankers import score_all, sigmoid
from upl_dist._store.large import split_rows
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.task import Task
from upl_dist._training.state.tables import Tables

# A model that is further off than this has another fault, which a shift would only hide.
_SHIFTS = np.linspace(-1, 1, 21)
_LEVELS = np.linspace(-30, 30, 3001)
_USERS, _ITEMS = 8192, 2048
_DRAWS = 2**31 + 5


class Shift(NamedTuple):
    added: float | None = None
    """To every logit."""
    calibration: float | None = None
    """The clicks that θγ then predicts, over the log's, on cells that did not choose the shift."""


def shift_gamma(task: Task, prepared: Prepared, group: ProcessGroup, tables: Tables) -> Shift:
    """The penalty and early stopping leave γ too low, so the likelihood fit gets one last shift.

    Rel-MF's own losses are left as the paper has them.
    """
    added, items = 0.0, tables.layout.table
    if task.objective.loss == "likelihood":
        ratios = _predict_clicks(prepared, group, tables, [task.seed, _DRAWS, 0], _SHIFTS)
        added = float(np.interp(1, ratios, _SHIFTS))
        for span in split_rows(items.rows, items.width):
            vectors = items.read(span)["vector"]
            vectors[:, -1] += added
            items.write(span, {"vector": vectors})
    [ratio] = _predict_clicks(prepared, group, tables, [task.seed, _DRAWS, 1], np.zeros(1))
    prepared.release()
    return Shift(added, float(ratio))


def _sample(
    seed: list[int], clicks: Array, wanted: int, population: int, all_clicks: int
) -> tuple[Array, Array]:
    """Some of the users or items with these clicks, and how many each stands for.

    They are drawn mostly by their clicks, as that is where θγ has its mass.
    """
    chance = np.minimum(1, wanted * (0.9 * clicks / all_clicks + 0.1 / population))
    if population <= wanted:
        chance[:] = 1
    chosen = np.flatnonzero(np.random.default_rng(seed).random(len(chance)) < chance)
    return chosen, 1 / chance[chosen]


def _predict_clicks(
    prepared: Prepared, group: ProcessGroup, tables: Tables, seed: list[int], shifts: Array
) -> Array:
    """The clicks that θγ predicts under each shift, over the log's."""
    with group.together():
        counts, theta, total = prepared.counts, prepared.theta, prepared.n_clicks
    items, weights = _sample([*seed, 0], counts, _ITEMS, prepared.n_items, total)
    vectors = tables.layout.fetch(items)

    def sum_own_users() -> list[float]:
        exposure, clicks = np.zeros(len(_LEVELS)), 0.0
        for bucket, span in tables.spans.items():
            per_user = prepared.read_training(bucket).per_user
            rows, stand_for = _sample(
                [*seed, 1 + bucket], per_user, _USERS, prepared.n_users, total
            )
            scores = score_all(tables.users.fetch(rows + span.start), vectors, None)
            level = np.rint(50 * (scores.clip(-30, 30) + 30)).astype(int)
            cells = np.outer(stand_for, weights * theta[items])
            exposure += np.bincount(level.ravel(), cells.ravel(), len(_LEVELS))
            clicks += stand_for @ per_user[rows]
        return [clicks, *(sigmoid(_LEVELS + shifts[:, None]) @ exposure).tolist()]

    of_users, *predicted = np.sum(group.each(sum_own_users), axis=0)
    # A sample that overstates the clicks of its users or items overstates θγ as much.
    return np.asarray(np.divide(predicted, of_users * (weights @ counts[items]) / total))
