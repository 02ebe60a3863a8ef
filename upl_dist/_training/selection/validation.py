"""Scores a ranker's epoch by the ranks of held-out clicks, each weighted by 1/θ.

An unweighted hold-out is as biased as the log, and would stop a debiased model at the epoch
that looks most like the bias.
"""

from collections.abc import Callable

import numpy as np

from upl_dist._method import Array
from upl_dist._method.ranks import ScoredItems
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.task import Task
from upl_dist._training.selection.held_out import HeldOutRanks
from upl_dist._training.selection.likelihood import LikelihoodValidator
from upl_dist._training.state.tables import Tables

_USERS = 5000  # Fewer than for a choice that is made once.


class RankValidator:
    """Every worker must make the same calls."""

    def __init__(self, task: Task, prepared: Prepared, tables: Tables, group: ProcessGroup) -> None:
        self._held_out = HeldOutRanks(prepared, tables, group, task.order_seed, most_users=_USERS)
        with group.together():
            items = self._held_out.items
            # Nothing was learnt about an item with no training click, and its θ may be 0.
            self._is_learnt = prepared.counts[items] > 0
            self._theta = np.where(self._is_learnt, prepared.theta[items], 1)

    def score(self, fetch_vectors: Callable[[Array], Array], weighted: bool = True) -> float | None:
        """The mean of 1/log2(1 + rank), or None if no click is held out."""
        held_out = self._held_out
        if not held_out.users:
            return None
        [ranks] = held_out.rank(lambda items: ScoredItems.plain(fetch_vectors(items)))
        weights = self._is_learnt / (self._theta if weighted else 1)
        by_click = np.array([weights / np.log2(1 + ranks), weights])
        gain, weight = held_out.average(held_out.average_by_user(by_click)).tolist()
        return gain / weight if weight else None


Validator = RankValidator | LikelihoodValidator
VALIDATORS: dict[str, type[Validator]] = {"rank": RankValidator, "likelihood": LikelihoodValidator}
