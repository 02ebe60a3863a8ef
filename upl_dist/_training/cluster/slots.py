"""An item table made of slots that each hold one block, and block transfers between them."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.task import Task
from upl_dist._training.state.embeddings import ItemTable, widen_rows

# A block transfer has eight parts, within these sizes. Each part is held three times meanwhile.
_LEAST_BYTES, _MOST_BYTES = 2**22, 2**25


class Slots:
    """After the slots come the hot items, whose places in their blocks stay empty."""

    def __init__(self, task: Task, blocks: ItemBlocks, held: Array, group: ProcessGroup) -> None:
        """`held` is the block in each slot of each worker."""
        self.blocks, self._group = blocks, group
        first = held.shape[1] * blocks.rows
        self.hot_rows = range(first, first + len(blocks.hot))
        self.table = ItemTable(self.hot_rows.stop, task)
        self.row_of = np.empty(blocks.items, np.int32)
        """-1 for an item that is elsewhere."""
        self.assign(held)

    def assign(self, held: Array) -> None:
        """Name other blocks for the slots, whose rows are yet to be written."""
        self.held, self.row_of[:] = held, -1
        self.row_of[self.blocks.hot] = self.hot_rows
        for slot, block in enumerate(held[self._group.rank].tolist()):
            self._register(block, slot)

    def items(self) -> Iterator[Array]:
        """The item of each row, or -1, a slot at a time."""
        yield from map(self._list_items, self.held[self._group.rank].tolist())
        yield np.array(self.blocks.hot, np.int32)

    def find_holders(self, items: Array) -> Array:
        return _list_block_holders(self.held).take(self.blocks.find_block(items))

    def fetch(self, items: Array, column: str) -> Array:
        holders = self.find_holders(items)
        is_local = holders == self._group.rank
        borrowed = self._borrow(items[~is_local], holders[~is_local], column)
        local = self.table.fetch(self.row_of[items[is_local]], column)
        if not len(borrowed):
            return local
        found = np.empty((len(items), local.shape[1]), local.dtype)
        found[is_local], found[~is_local] = local, borrowed
        return found

    def _borrow(self, items: Array, holders: Array, column: str) -> Array:
        """Rows from other workers, who meanwhile get those that they want of this one."""
        order, counts = np.argsort(holders, kind="stable"), self._count(holders)
        with tf.device("CPU:0"):
            asked, lent = self._group.alltoall(tf.constant(items[order], tf.int64), counts)
        rows = tf.gather(self.table.named[column], widen_rows(self.row_of[np.asarray(asked)]))
        found, _ = self._group.alltoall(rows, lent)
        return np.asarray(tf.gather(found, np.argsort(order)))

    def move(self, after: Array) -> int:
        """Make `after` what is held, and return the bytes sent. Other slots may be in training."""
        before, rank, changed = self.held, self._group.rank, self.held != after
        if not changed.any():
            return 0
        slots = np.flatnonzero(changed[rank])
        targets = _list_block_holders(after)[before[rank, slots]]
        sources = _list_block_holders(before)[after[rank, slots]]
        leaving = slots[np.lexsort((before[rank, slots], targets))]
        arriving = slots[np.lexsort((after[rank, slots], sources))]

        variables, size = self.table.travelling, self.blocks.rows
        row_bytes = 4 * sum(variable.shape[1] for variable in variables)
        across = row_bytes * int(changed.sum(axis=1).max())
        step = max(1, min(max(_LEAST_BYTES, across * size // 8), _MOST_BYTES) // across)
        for start in range(0, size, step):
            rows = np.arange(start, min(size, start + step))
            out, into = (
                tf.constant((s[:, None] * size + rows).ravel()) for s in (leaving, arriving)
            )
            counts = self._count(targets) * len(rows)
            found = self._group.pass_on([tf.gather(v, out) for v in variables], counts)
            for variable, values in zip(variables, found, strict=True):
                variable.scatter_update(tf.IndexedSlices(values, into))

        for block in before[rank, slots].tolist():
            self._register(block, None)
        for slot in slots.tolist():
            self._register(int(after[rank, slot]), slot)
        self.held = after
        return int(row_bytes * size * np.count_nonzero(targets != rank))

    def _count(self, workers: Array) -> Array:
        return np.bincount(workers, minlength=self._group.size)

    def _list_items(self, block: int) -> Array:
        items = self.blocks.list_items(block)
        items[self.blocks.is_hot(items)] = -1
        return items

    def _register(self, block: int, slot: int | None) -> None:
        items = self._list_items(block)
        places = np.flatnonzero(items >= 0)
        self.row_of[items[places]] = -1 if slot is None else slot * len(items) + places


def _list_block_holders(held: Array) -> Array:
    """The worker that has each block."""
    return np.asarray(np.argsort(held.ravel()) // held.shape[1])
