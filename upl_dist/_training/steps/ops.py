"""The device-neutral step: TensorFlow ops and autodiff, looping over batches inside one graph."""

import tensorflow as tf

from upl_dist._method.rankers import mlp_term
from upl_dist._method.sampling import Pairs
from upl_dist._training.state.embeddings import Table
from upl_dist._training.state.tables import Tables
from upl_dist._training.task import Task


def batch_loss(
    task: Task, vectors: list[tf.Tensor], weight: tf.Tensor, terms: list[tf.Tensor]
) -> tf.Tensor:
    """Each row's loss. `vectors` are those of u, i and j, then the MLP's layers if it has any."""
    users, clicked, drawn, *layers = vectors

    def score(items: tf.Tensor) -> tf.Tensor:
        dot = tf.reduce_sum(users * items, axis=1)
        return dot + mlp_term(users, items, layers[0]) if layers else dot

    return task.objective.row_loss(tf.math, score(clicked), score(drawn), weight, *terms)


def adagrad(table: Table, at: tf.Tensor, gradient: tf.Tensor, rate: tf.Tensor) -> None:
    """One accumulator a row. Only the batch's rows are read or written."""
    sums = table.named["accumulator"]
    sums.scatter_add(tf.IndexedSlices(tf.reduce_mean(gradient**2, axis=1, keepdims=True), at))
    step = rate * tf.math.rsqrt(tf.gather(sums, at))
    table.vector.scatter_sub(tf.IndexedSlices(step * gradient, at))
    if table.length:
        scaled = table.rescaled(tf.gather(table.vector, at))
        table.vector.scatter_update(tf.IndexedSlices(scaled, at))


class OpsStep:
    name = "ops"

    def __init__(self, task: Task, tables: Tables) -> None:
        self._task, self._tables = task, tables
        self._coordinates = task.objective.coordinates(task.settings.dim)
        self._update = self._adam if task.settings.optimizer == "adam" else self._adagrad
        # TensorFlow keeps int32 tensors in host memory, even on a GPU.
        signature = [tf.TensorSpec([None], tf.int64)] * 3 + [tf.TensorSpec([None], tf.float32)]
        self.graph = tf.function(self._train, autograph=False).get_concrete_function(*signature)

    def __call__(self, pairs: Pairs) -> float:
        """Train on the pairs in batches, and return their summed loss."""
        columns = (*(indices.astype("int64") for indices in pairs[:3]), pairs.weight)
        return float(self.graph(*map(tf.constant, columns)))

    def _train(self, u: tf.Tensor, i: tf.Tensor, j: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
        size = self._task.settings.batch

        def advance(start: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            batch = (column[start : start + size] for column in (u, i, j, weight))
            return start + size, total + self._step(*batch)

        rows = tf.size(u)
        return tf.while_loop(lambda at, _: at < rows, advance, (0, 0.0), parallel_iterations=1)[1]

    def _step(self, u: tf.Tensor, i: tf.Tensor, j: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
        tables, both = self._tables, tf.concat([i, j], axis=0)
        rows = [tf.gather(tables.users.vector, u), tf.gather(tables.items.vector, both)]
        if tables.layers:
            rows.append(tables.layers.vector.read_value())
        terms = tf.split(tf.gather(tables.items.terms, both), 2)
        with tf.GradientTape() as tape:
            tape.watch(rows)
            vectors = [rows[0], *tf.split(rows[1], 2), *rows[2:]]
            losses = (self._task.custom_loss or batch_loss)(self._task, vectors, weight, terms)
            loss = tf.reduce_sum(losses)
        gradients = tape.gradient(loss, rows)
        size = tf.cast(tf.size(u), tf.float32)
        user_free, user_l2, item_free, item_l2 = self._coordinates
        self._update(tables.users, u, rows[0], gradients[0] * user_free, user_l2, size)
        self._update(tables.items, both, rows[1], gradients[1] * item_free, item_l2, size)
        if tables.layers:
            every = tf.range(tables.layers.rows, dtype=tf.int64)
            self._update(tables.layers, every, rows[2], gradients[2], 0.0, size)
        return loss

    def _adagrad(
        self,
        table: Table,
        at: tf.Tensor,
        rows: tf.Tensor,
        slope: tf.Tensor,
        l2: tf.Tensor,
        _: object,
    ) -> None:
        adagrad(table, at, slope + l2 * rows, self._task.settings.learning_rate)

    def _adam(
        self,
        table: Table,
        at: tf.Tensor,
        _: object,
        slope: tf.Tensor,
        l2: tf.Tensor,
        size: tf.Tensor,
    ) -> None:
        """The paper's update: the batch's mean loss plus l2 · ½‖W‖², over the whole table."""
        if not table.rows:
            return
        penalty = l2 * table.vector
        gradient = tf.tensor_scatter_nd_add(penalty, at[:, None], slope / size)
        steps = table.named["t"].assign_add(tf.ones([table.rows, 1]))[0, 0]
        tf.raw_ops.ResourceApplyAdam(
            var=table.vector.handle,
            m=table.named["m"].handle,
            v=table.named["v"].handle,
            beta1_power=0.9**steps,
            beta2_power=0.999**steps,
            lr=self._task.settings.learning_rate,
            beta1=0.9,
            beta2=0.999,
            epsilon=1e-8,
            grad=gradient,
        )
