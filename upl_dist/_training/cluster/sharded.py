"""An item table of which each worker owns every Nth row, and borrows what its round names."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from upl_dist._method import Array
from upl_dist._store.large import spans
from upl_dist._training.cluster.layout import ByThread, ItemLayout
from upl_dist._training.cluster.replica import merge_factor
from upl_dist._training.cluster.team import Team
from upl_dist._training.feed.negatives import Work
from upl_dist._training.state.embeddings import ItemTable, Table
from upl_dist._training.steps.compiling import load_op
from upl_dist._training.task import Task

# Below this many numbers, borrowing every row costs less than short rounds would.
_BORROWED_WHOLE = 2**24
# A round borrows at most this part of what a worker owns, and holds it twice while sending.
_BORROWED = 1 / 6
_LEAST_PAIRS, _MOST_PAIRS = 2**14, 2**22
_POOL_REUSE = 8


class _Loan(NamedTuple):
    items: Array
    """What this worker borrows, by owner."""
    borrowed: Array
    """How many from each owner."""
    rows: Array
    """Its own rows that the others borrow, by borrower."""
    lent: Array
    marked: Array
    """Which of those rows were asked for with a mark."""


class ShardedItems(ItemLayout):
    name = "sharded"

    def __init__(self, task: Task, team: Team, fused: bool = False) -> None:
        settings, self._team, self._fused = task.settings, team, fused
        self.items, self.owners = range(team.rank, task.n_items, team.size), team.size
        self.writes_checkpoints, self.most_pairs, self.reuse = True, _MOST_PAIRS, 1
        if task.n_items * settings.dim > _BORROWED_WHOLE:
            pairs = task.n_items / team.size * _BORROWED / 2  # A pair names two items.
            self.most_pairs, self.reuse = min(max(_LEAST_PAIRS, pairs), _MOST_PAIRS), _POOL_REUSE
        self._gamma = tf.constant(task.gamma_items(self.items))
        self.held = Table(len(self.items), settings.dim, settings.optimizer, task.objective.length)
        self.working = ItemTable(None, task, self._gamma.shape[1])
        self._named = np.zeros(task.n_items, bool)
        self._row_of = np.zeros(task.n_items, np.int32)
        self._loan: _Loan | None = None
        self._sent = 0
        indices = [tf.TensorSpec([None], tf.int64)] * 2
        columns = [tf.TensorSpec([None, v.shape[1]]) for v in self.held.variables]
        self._merge = tf.function(self._merge_rows, autograph=False).get_concrete_function(
            *indices, *columns
        )

    def fetch(self, items: Array, column: str = "vector") -> Array:
        order = self._by_owner(items)
        loan = self._ask(items[order], np.zeros(len(items), bool))
        own = tf.gather(self.held.named[column], loan.rows)
        [found], _ = self._team.alltoall([(own, loan.lent)])
        return np.asarray(found)[np.argsort(order)]

    def begin_round(self, work: ByThread, threads: ThreadPoolExecutor) -> ByThread:
        """Read each thread's work, and borrow the rows that it names.

        Work that could not be read raises its error only as it is used, when the others no longer
        wait for this worker.
        """
        read: list[Future[list[Work]]] = [threads.submit(list, own) for own in work]
        parts = [part for own in read if not own.exception() for part in own.result()]
        negatives = [drawn.items for _, drawn in parts if drawn]
        for named in chain(negatives, *((pairs.i, pairs.j) for pairs, _ in parts)):
            self._named[named] = True
        items = np.flatnonzero(self._named)
        items = items[self._by_owner(items)]
        self._named[items], self._row_of[items] = False, np.arange(len(items))
        # Only shared negatives need their rows of the relevance model.
        is_shared = np.zeros(len(items), bool)
        for named in negatives if self._gamma.shape[1] else ():
            is_shared[self._row_of.take(named)] = True
        self._borrow(items, is_shared)
        return [self._renumbered(own) for own in read]

    def end_round(self, pairs: int) -> int:
        """The borrowed rows return to their owners."""
        loan, borrowed = self._loan, self.working
        assert loan is not None
        returned = self._alltoall([(v.read_value(), loan.borrowed) for v in borrowed.variables])
        for variable in borrowed.variables:
            variable.assign(tf.zeros([0, variable.shape[1]]))
        order = np.argsort(loan.rows, kind="stable")
        rows, owned = loan.rows[order], self.held
        if self._fused:
            handles = (variable.handle for variable in owned.variables)
            load_op().upl_merge(*handles, rows, order, *returned, length=owned.length)
        else:
            # In blocks, each of which ends with a row's last version, to keep temporaries small.
            starts = [span.start for span in spans(len(rows), owned.width)]
            for start, stop in pairwise([*np.searchsorted(rows, rows[starts]), len(rows)]):
                self._merge(
                    tf.constant(rows[start:stop]), tf.constant(order[start:stop]), *returned
                )
        return self._sent

    def _by_owner(self, items: Array) -> Array:
        return np.argsort((items % self._team.size).astype(np.uint16), kind="stable")

    def _count(self, owners: Array) -> Array:
        return np.bincount(owners, minlength=self._team.size)

    def _ask(self, items: Array, marked: Array) -> _Loan:
        rows, owners = np.divmod(items.astype(np.int64), self._team.size)
        borrowed = self._count(owners)
        with tf.device("CPU:0"):
            [asked], lent = self._team.alltoall([(tf.constant(2 * rows + marked), borrowed)])
        asked = np.asarray(asked)
        return _Loan(items, borrowed, asked >> 1, lent, asked & 1 == 1)

    def _borrow(self, items: Array, is_shared: Array) -> None:
        size = self._team.size
        loan = self._loan = self._ask(items, is_shared)
        self._sent = 8 * int(len(items) - loan.borrowed[self._team.rank])
        parts = [(tf.gather(variable, loan.rows), loan.lent) for variable in self.held.variables]
        if width := self._gamma.shape[1]:
            borrowers = np.repeat(np.arange(size), loan.lent)[loan.marked]
            rows = tf.gather(self._gamma, loan.rows[loan.marked])
            parts.append((rows, self._count(borrowers)))
        found = self._alltoall(parts)
        del parts
        gamma = tf.zeros([len(items), 0])
        if width:
            places = np.flatnonzero(is_shared)[:, None]
            gamma = tf.scatter_nd(places, found.pop(), np.array([len(items), width]))
        self.working.describe(items, gamma)
        for variable, rows in zip(self.working.variables, found, strict=True):
            variable.assign(rows)

    def _alltoall(self, parts: list[tuple[tf.Tensor, Array]]) -> list[tf.Tensor]:
        for rows, counts in parts:
            self._sent += 4 * rows.shape[1] * int(counts.sum() - counts[self._team.rank])
        return self._team.alltoall(parts)[0]

    def _renumbered(self, work: Future[list[Work]]) -> Iterator[Work]:
        row_of = self._row_of.take
        for pairs, negatives in work.result():
            pairs = pairs._replace(i=row_of(pairs.i), j=row_of(pairs.j))
            yield pairs, negatives and negatives._replace(rows=row_of(negatives.items))

    def _merge_rows(
        self, rows: tf.Tensor, entries: tf.Tensor, vectors: tf.Tensor, sums: tf.Tensor
    ) -> None:
        """The returned `entries` are versions of `rows`, which have stood still here."""
        owned, (rows, place) = self.held, tf.unique(rows, tf.int64)

        def add_up(values: tf.Tensor) -> tf.Tensor:
            return tf.math.unsorted_segment_sum(values, place, tf.size(rows))

        before = tf.gather(owned.vector, rows)
        changes = tf.gather(vectors, entries) - tf.gather(before, place)
        total = add_up(changes)
        squares = add_up(tf.reduce_sum(tf.square(changes), axis=1, keepdims=True))
        merged = before + merge_factor(total, squares) * total
        merged = owned.rescaled(merged) if owned.length else merged
        owned.vector.scatter_update(tf.IndexedSlices(merged, rows))
        own = owned.named["accumulator"]
        gained = tf.gather(sums, entries) - tf.gather(tf.gather(own, rows), place)
        own.scatter_add(tf.IndexedSlices(add_up(gained), rows))
