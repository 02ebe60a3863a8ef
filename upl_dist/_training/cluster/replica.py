"""Reconciles the workers' replicas of a table at the end of a round."""

from functools import partial

import tensorflow as tf

from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.state.embeddings import Table
from upl_dist._training.steps.compiling import load_op


def merge_factor(total: tf.Tensor, squares: tf.Tensor) -> tf.Tensor:
    """How much of the workers' summed change to apply to each row, given Σδ and Σ‖δ‖².

    Workers that moved a row the same way all made the same correction, and their sum would
    overshoot: they get the mean. Unrelated changes, as on tail items, are added in full.
    """
    together = tf.reduce_sum(tf.square(total), axis=1, keepdims=True)
    return tf.minimum(1.0, tf.math.divide_no_nan(squares, together))


class Replica:
    def __init__(self, table: Table, group: ProcessGroup, fused: bool = False) -> None:
        self._table, self._group = table, group
        self._agreed: list[tf.Variable] = []
        """What every replica was after the last exchange."""
        self._rewritten = False
        self._widths = [variable.shape[1] for variable in table.variables]
        graph = partial(tf.function, reduce_retracing=True, autograph=False)
        self._changes = self._find_changes_fused if fused else graph(self._find_changes)
        self._apply = self._apply_fused if fused else graph(self._apply_total)

    def begin_round(self) -> None:
        """The table must be the same on every worker by the first call."""
        if self._group.size > 1 and not self._agreed:
            self._agreed = [tf.Variable(v.read_value(), False) for v in self._table.variables]
        elif self._agreed and self._rewritten:
            self._agreed[0].assign(self._table.vector)
        self._rewritten = False

    def rebase(self) -> None:
        """Every worker has made the same change to the vectors, which is not to be merged."""
        self._rewritten = True

    def find_touched(self) -> tf.Tensor:
        """The rows that this worker has changed since the last exchange."""
        moved = tf.math.squared_difference(self._table.vector, self._agreed[0])
        return tf.where(tf.reduce_sum(moved, axis=1) != 0)[:, 0]

    def end_round(self, pairs: int) -> int:
        """Leave every replica the same, and return the bytes this worker contributed.

        `pairs` is how many all the workers trained on in the round.
        """
        if self._group.size == 1:
            return 0
        rows, sent = None, 0
        if pairs < 2 * self._table.rows:  # More draws than this leave almost no row untouched.
            mine = self.find_touched()
            rows, sent = tf.unique(self._group.allgather(mine)).y, 8 * len(mine)
        changes = self._changes(rows)
        if len(changes):
            self._apply(rows, self._group.allreduce(changes))
        return sent + 4 * int(tf.size(changes, tf.int64))

    def _list_fused_inputs(self, rows: tf.Tensor | None) -> list[tf.Tensor]:
        handles = [variable.handle for variable in (*self._table.variables, *self._agreed)]
        return [*handles, tf.range(self._table.rows, dtype=tf.int64) if rows is None else rows]

    def _find_changes_fused(self, rows: tf.Tensor | None) -> tf.Tensor:
        return load_op().upl_changes(*self._list_fused_inputs(rows))

    def _apply_fused(self, rows: tf.Tensor | None, total: tf.Tensor) -> None:
        load_op().upl_apply(*self._list_fused_inputs(rows), total, length=self._table.length)

    def _find_changes(self, rows: tf.Tensor | None) -> tf.Tensor:
        changes = [
            _read(now, rows) - _read(then, rows)
            for now, then in zip(self._table.variables, self._agreed, strict=True)
        ]
        squares = tf.reduce_sum(tf.square(changes[0]), axis=1, keepdims=True)
        return tf.concat([*changes, squares], axis=1)

    def _apply_total(self, rows: tf.Tensor | None, total: tf.Tensor) -> None:
        *changes, squares = tf.split(total, [*self._widths, 1], axis=1)
        # Adagrad's sums add up over workers as they do over steps. Adam's state is an average.
        factors = {"vector": merge_factor(changes[0], squares), "accumulator": 1.0}
        columns = zip(self._table.named.items(), self._agreed, changes, strict=True)
        for (name, now), then, change in columns:
            merged = _read(then, rows) + factors.get(name, 1 / self._group.size) * change
            if now is self._table.vector and self._table.length:
                merged = self._table.rescale(merged)
            for variable in (now, then):
                if rows is None:
                    variable.assign(merged)
                else:
                    variable.scatter_update(tf.IndexedSlices(merged, rows))


class ReplicatedRows:
    """A few rows of a table that every worker has, whatever else it holds."""

    def __init__(self, table: Table, rows: range, group: ProcessGroup, fused: bool = False) -> None:
        self._table, self._rows, self._all = table, rows, range(len(rows))
        self._copy = Table(len(rows), table.width, "adagrad", table.length)
        self._replica = Replica(self._copy, group, fused) if rows and group.size > 1 else None

    def begin_round(self) -> None:
        if self._replica:
            self._copy.write(self._all, self._table.read(self._rows))
            self._replica.begin_round()

    def rebase(self) -> None:
        if self._replica:
            self._replica.rebase()

    def end_round(self, pairs: int) -> int:
        if not self._replica:
            return 0
        self._copy.write(self._all, self._table.read(self._rows))
        sent = self._replica.end_round(pairs)
        self._table.write(self._rows, self._copy.read(self._all))
        return sent


def _read(variable: tf.Variable, rows: tf.Tensor | None) -> tf.Tensor:
    return variable.read_value() if rows is None else tf.gather(variable, rows)
