"""An item table whose blocks rotate among the workers. No two ever train the same row."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from upl_dist._method import Array
from upl_dist._method.blocks import BLOCKS, ItemBlocks
from upl_dist._method.shared import Proposal
from upl_dist._store.folder import compute_digest
from upl_dist._store.large import split_rows
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.cluster.replica import ReplicatedRows
from upl_dist._training.cluster.rotation import Ring, Step
from upl_dist._training.cluster.rounds import (
    count_rotations,
    size_longest_round,
    size_replica_round,
    spreads_users_thinly,
)
from upl_dist._training.cluster.slots import Slots
from upl_dist._training.feed.by_block import BlockFeed, Selection
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.feed.epoch import EpochPairs, Position
from upl_dist._training.feed.negatives import ByThread, Draw, Negatives, Work
from upl_dist._training.feed.sorted_shards import SortedShards
from upl_dist._training.loop.task import Task


class ShardedItems(ItemLayout):
    name = "sharded"

    def __init__(
        self, task: Task, prepared: Prepared, group: ProcessGroup, fused: bool = False
    ) -> None:
        self._task, self._group, self._counts = task, group, prepared.counts.astype(np.int32)
        blocks, seed = task.source.blocks, task.order_seed
        assert blocks, "Sharded items need pairs that lie within blocks."
        passes = sum(piece.rows for piece in task.source.pieces(0)) / prepared.n_clicks
        rotations = count_rotations(task, group.size, passes)
        clicks = _count_clicks_by_block(blocks, self._counts)
        self._schedule = Ring(clicks, group.size, rotations, seed)
        self._slots = Slots(task, blocks, self._schedule.start(0), group)
        self.table, self.checkpoint_file = self._slots.table, f"blocks-{group.rank:05}.arrow"
        self._hot = ReplicatedRows(self.table, self._slots.hot_rows, group, fused)
        self._shards = SortedShards(blocks)
        self._thin = bool(task.sharing) and spreads_users_thinly(prepared, group.size, passes)
        self._transfer_thread, self._sent, self._described = ThreadPoolExecutor(1), 0, False
        if task.negative_sampler:
            task.negative_sampler.keep_buckets_on_disk()

    @staticmethod
    def estimate_footprint(task: Task, workers: int) -> tuple[float, float]:
        return 2 * math.ceil(BLOCKS / (2 * workers)) / BLOCKS, 1

    def begin_epoch(self, pairs: EpochPairs, position: Position) -> None:
        task, workers = self._task, self._group.size
        self._epoch, self._steps = pairs.number, self._schedule.steps(pairs.number)
        size = size_longest_round(task)
        if task.settings.ranker == "mlp":  # Its layers are replicas.
            size = size_replica_round(task, workers, pairs.most_rows, not pairs.number)
        lengths = [(step.part[1] - step.part[0]) / step.divisor for step in self._steps]
        self._times = np.cumsum([0, *lengths]).tolist()
        counts = [max(1, math.ceil(pairs.most_rows * length / size)) for length in lengths]
        self._rounds = [
            (step, n, rounds) for step, rounds in enumerate(counts) for n in range(rounds)
        ]
        planned = workers, len(self._rounds)
        if not position.rounds_left or (position.item_owners, position.rotating_rounds) != planned:
            position.item_owners, position.rotating_rounds = planned
            position.rounds_left, position.skipped = len(self._rounds), list(position.done)
        by_users = self._thin and pairs.number > 0  # Once the factors have formed.
        self._feed = BlockFeed(pairs, position.skipped, self._shards, task.order_seed, by_users)
        with self._group.together():
            if not self._described:
                self.table.describe(task, self.locate)
                self._described = True

    @contextlib.contextmanager
    def round(self, rounds_left: int) -> Iterator[ByThread]:
        number, part, parts = self._rounds[-rounds_left]
        step, slots = self._steps[number], self._slots
        self._sent = slots.move(step.held) if (slots.held != step.held)[step.active].any() else 0
        later = self._steps[number + 1 : number + 2]
        coming = later[0].held if later else self._schedule.start(self._epoch + 1)
        self._hot.begin_round()
        transfer = self._transfer_thread.submit(slots.move, coming)
        try:
            selection = self._select(number, step)
            proposal = None
            if self._task.negative_sampler and len(selection.items):
                proposal = Proposal(self._counts.take(selection.items), selection.items)
            when = self._times[number], self._times[number + 1]
            by_thread = self._feed.chunks(selection, part, parts, when)
            yield [self._work(chunks, proposal) for chunks in by_thread]
        finally:
            self._sent += transfer.result()

    def end_round(self, pairs: int) -> int:
        return self._sent + self._hot.end_round(pairs)

    def rebase(self) -> None:
        self._hot.rebase()

    def end_training(self) -> None:
        self._shards.close()
        del self._counts

    def fetch(self, items: Array, column: str = "vector") -> Array:
        return self._slots.fetch(items, column)

    def find_holders(self, items: Array) -> Array:
        return self._slots.find_holders(items)

    def locate(self, items: Array) -> tuple[Array, Array]:
        rows = self._slots.row_of.take(items)
        mine = np.flatnonzero(rows >= 0)
        return mine, rows[mine]

    def list_row_items(self) -> Iterable[Array]:
        return self._slots.items()

    def holdings(self) -> Any:
        blocks = compute_digest(dataclasses.asdict(self._slots.blocks))
        return {"blocks": blocks, "held": self._slots.held.tolist()}

    def adopt(self, holdings: Any) -> bool:
        if not holdings or holdings["blocks"] != self.holdings()["blocks"]:
            return False
        if (held := np.array(holdings["held"])).shape != self._slots.held.shape:
            return False
        self._slots.assign(held)
        self._described = False
        return True

    def _select(self, number: int, step: Step) -> Selection:
        blocks, rank = self._slots.blocks, self._group.rank
        active = np.sort(step.held[rank, step.active[rank]])
        items = np.concatenate([blocks.list_items(block) for block in active.tolist()])
        active = active[active < blocks.count]
        return Selection(number, active, items[items >= 0], step.part, step.divisor)

    def _work(self, chunks: Iterable[Chunk], proposal: Proposal | None) -> Iterator[Work]:
        row_of = self._slots.row_of.take

        def locate_rows(draw: Draw, batches: int) -> Negatives:
            negatives = draw(batches)
            return negatives._replace(rows=row_of(negatives.items))

        for chunk in chunks:
            if len(chunk.pairs.u):
                pairs, draw = self._task.make_work(chunk, self._epoch, proposal)
                pairs = pairs._replace(i=row_of(pairs.i), j=row_of(pairs.j))
                yield pairs, partial(locate_rows, draw) if draw else None


def _count_clicks_by_block(blocks: ItemBlocks, counts: Array) -> Array:
    """The hot items' are left out, as their pairs go with j."""
    total = np.zeros(blocks.count)
    for span in split_rows(len(counts), 1):
        items = np.arange(span.start, span.stop)
        clicks = counts[span.start : span.stop] * ~blocks.is_hot(items)
        total += np.bincount(blocks.find_block(items), clicks, blocks.count)
    return total
