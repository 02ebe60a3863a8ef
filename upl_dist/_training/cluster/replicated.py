"""An item table of which every worker has a whole copy."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from upl_dist._method import Array
from upl_dist._method.shared import Proposal
from upl_dist._store.model_files import ITEMS
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.cluster.rounds import size_replica_round
from upl_dist._training.feed.chunks import Feed
from upl_dist._training.feed.epoch import EpochPairs, Position
from upl_dist._training.feed.negatives import ByThread
from upl_dist._training.feed.sources import load_in_micro_batches
from upl_dist._training.loop.task import Task
from upl_dist._training.state.embeddings import ItemTable


class ReplicatedItems(ItemLayout):
    name = "replicated"

    def __init__(
        self, task: Task, prepared: Prepared, group: ProcessGroup, fused: bool = False
    ) -> None:
        self._task, self._group = task, group
        self._proposal = Proposal(prepared.counts) if task.negative_sampler else None
        self.table = ItemTable(task.n_items, task)
        self.table.describe(task, self.locate)
        self.checkpoint_file = ITEMS if group.leads else None
        self._replica = Replica(self.table, group, fused)

    @staticmethod
    def estimate_footprint(task: Task, workers: int) -> tuple[float, float]:
        return 1, 1 if workers == 1 else 5  # A replica, its copy and an exchange's buffers.

    def begin_epoch(self, pairs: EpochPairs, position: Position) -> None:
        task, pieces, self._epoch = self._task, pairs.pieces, pairs.number
        if not position.rounds_left or position.item_owners:
            size = size_replica_round(task, self._group.size, pairs.most_rows, not pairs.number)
            left = 1 - sum(position.done) / max(1, sum(piece.rows for piece in pieces))
            position.rounds_left = max(1, math.ceil(math.ceil(pairs.most_rows / size) * left))
            position.item_owners = position.rotating_rounds = 0
        if pairs.micro_batches:
            pieces = load_in_micro_batches(pieces, task.order_seed, pairs.number)
        self._feeds = [
            Feed(pieces, buckets, pairs.done, pairs.read_ahead) for buckets in pairs.by_thread
        ]

    @contextlib.contextmanager
    def round(self, rounds_left: int) -> Iterator[ByThread]:
        self._replica.begin_round()
        by_thread = [feed.take(math.ceil(feed.rows_left / rounds_left)) for feed in self._feeds]
        yield [
            (self._task.make_work(chunk, self._epoch, self._proposal) for chunk in chunks)
            for chunks in by_thread
        ]

    def end_round(self, pairs: int) -> int:
        return self._replica.end_round(pairs)

    def rebase(self) -> None:
        self._replica.rebase()

    def end_training(self) -> None:
        self._proposal = None

    def fetch(self, items: Array, column: str = "vector") -> Array:
        return self.table.fetch(items, column)

    def find_holders(self, items: Array) -> Array:
        return items % self._group.size

    def locate(self, items: Array) -> tuple[Array, Array]:
        return np.arange(len(items)), items
