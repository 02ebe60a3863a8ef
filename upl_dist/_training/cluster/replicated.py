"""An item table of which every worker has a whole copy."""

import math
from concurrent.futures import ThreadPoolExecutor

from upl_dist._method import Array
from upl_dist._training.cluster.layout import ByThread, ItemLayout
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.cluster.team import Team
from upl_dist._training.state.embeddings import ItemTable
from upl_dist._training.task import Task


class ReplicatedItems(ItemLayout):
    name, owners, most_pairs, reuse = "replicated", 0, math.inf, 1

    def __init__(self, task: Task, team: Team, fused: bool = False) -> None:
        self.items, self.writes_checkpoints = range(task.n_items), team.leads
        gamma = task.gamma_items(self.items)
        self.held = self.working = ItemTable(task.n_items, task, gamma.shape[1])
        self.working.describe(slice(None), gamma)
        self._replica = Replica(self.held, team, fused)

    def fetch(self, items: Array, column: str = "vector") -> Array:
        return self.held.fetch(items, column)

    def begin_round(self, work: ByThread, threads: ThreadPoolExecutor) -> ByThread:
        self._replica.begin_round()
        return work

    def end_round(self, pairs: int) -> int:
        return self._replica.end_round(pairs)
