"""The variables of one worker: its own users, the items that it holds, and an MLP's layers."""

import gc
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.task import Task
from upl_dist._training.state.embeddings import ItemTable, Table

_MANY_ROWS = 100_000


class Variables(NamedTuple):
    """What a step trains."""

    users: Table
    items: ItemTable
    layers: Table | None = None


class Tables:
    def __init__(
        self, task: Task, prepared: Prepared, buckets: Sequence[int], layout: ItemLayout
    ) -> None:
        settings, sizes = task.settings, [prepared.buckets.users[b] for b in buckets]
        starts = [0, *accumulate(sizes)]
        self.spans = {b: range(starts[n], starts[n + 1]) for n, b in enumerate(buckets)}
        """The rows of the user table that hold each of this worker's buckets."""
        length, reserved = task.objective.length, len(task.reserved)
        self.users = Table(starts[-1], settings.dim, settings.optimizer, length, reserved)
        self.layout, self.items = layout, layout.table
        self.layers: Table | None = None
        if settings.ranker == "mlp":
            self.layers = Table(2 * settings.dim + 2, settings.hidden, settings.optimizer)
        self.variables = Variables(self.users, self.items, self.layers)

    def average_users(self, group: ProcessGroup, users: int) -> Array:
        """Over all workers' users, of whom there are so many. Every worker must call it."""

        def sum_own_users() -> list[float]:
            total = np.zeros(self.users.width)
            for rows in self.spans.values():
                total += self.users.read(rows)["vector"].sum(axis=0, dtype=float)
            return list(total.tolist())

        return np.asarray(np.sum(group.each(sum_own_users), axis=0) / users)

    def read_layer_weights(self) -> Array | None:
        return self.layers.vector.numpy() if self.layers else None


def free_dropped_tables(prepared: Prepared) -> None:
    """Reference cycles would keep them beside the next ones. Small ones are not worth the time."""
    if prepared.n_users + prepared.n_items >= _MANY_ROWS:
        gc.collect()
