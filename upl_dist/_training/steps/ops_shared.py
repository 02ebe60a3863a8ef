"""The device-neutral step with shared negatives: a batch is a few matrix products."""

import numpy as np
import tensorflow as tf

from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import irrelevance, shared_loss
from upl_dist._training.feed.negatives import Negatives
from upl_dist._training.state.tables import Tables
from upl_dist._training.steps.ops import adagrad
from upl_dist._training.task import Task


class OpsSharedStep:
    name = "ops"

    def __init__(self, task: Task, tables: Tables) -> None:
        assert task.negative_sampler is not None
        self._objective, self._tables, self._batch = (
            task.objective,
            tables,
            task.negative_sampler.batch,
        )
        # TensorFlow keeps int32 tensors in host memory, even on a GPU.
        indices, drawn = tf.TensorSpec([None], tf.int64), [None, task.negative_sampler.count]
        pairs = Pairs(indices, indices, indices, tf.TensorSpec([None]))
        negatives = Negatives(
            items=tf.TensorSpec(drawn, tf.int64),
            rows=tf.TensorSpec(drawn, tf.int64),
            weights=tf.TensorSpec(drawn),
            first_user=tf.TensorSpec([], tf.int64),
            click_starts=indices,
            clicks=indices,
            gamma_users=tf.TensorSpec([None, tables.items.gamma.shape[1]]),
            rate=tf.TensorSpec([]),
        )
        self.graph = tf.function(self._train, autograph=False).get_concrete_function(
            pairs, negatives
        )

    def __call__(self, pairs: Pairs, negatives: Negatives) -> float:
        """Train on the pairs in batches, and return their summed loss."""

        def tensor(values: object) -> tf.Tensor:
            array = np.asarray(values)
            return tf.constant(array.astype("float32" if array.dtype.kind == "f" else "int64"))

        return float(self.graph(*tf.nest.map_structure(tensor, (pairs, negatives))))

    def _train(self, pairs: Pairs, negatives: Negatives) -> tf.Tensor:
        def advance(number: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            batch = pairs.rows(slice(number * self._batch, (number + 1) * self._batch))
            own = negatives._replace(
                items=negatives.items[number],
                rows=negatives.rows[number],
                weights=negatives.weights[number],
            )
            return number + 1, total + self._step(batch, own)

        rows = tf.size(pairs.u)
        return tf.while_loop(
            lambda number, _: number * self._batch < rows, advance, (0, 0.0), parallel_iterations=1
        )[1]

    def _step(self, batch: Pairs, negatives: Negatives) -> tf.Tensor:
        users, items, l2 = self._tables.users, self._tables.items, self._objective.l2
        catalogue, gamma = self._tables.items.catalogue, self._tables.items.gamma
        # A visit is a run of rows with the same user, who is scored against the negatives once.
        begins = tf.concat([[True], batch.u[1:] != batch.u[:-1]], 0)
        u, visit = tf.gather(batch.u, tf.where(begins)[:, 0]), _running(begins) - 1
        listed = u - negatives.first_user
        clicked, clicks = _clicked(listed, negatives)
        factors, click = negatives.weights * (1 - clicked), tf.ones_like(batch.weight)
        if gamma.shape[1]:
            theta = self._tables.items.terms
            left = tf.gather(negatives.gamma_users, listed)
            logits = tf.matmul(left, tf.gather(gamma, negatives.rows), False, True)
            factors *= irrelevance(tf.math, tf.gather(theta, negatives.rows)[:, 0], logits)
            click = 1 / tf.gather(theta, batch.i)[:, 0]
        kept = tf.gather(tf.maximum(catalogue - clicks, 1) / catalogue, visit)

        places = [batch.i, batch.j, negatives.rows]
        user, *rows = [tf.gather(users.vector, u), *(tf.gather(items.vector, at) for at in places)]
        with tf.GradientTape() as tape:
            tape.watch([user, *rows])
            own = tf.gather(user, visit)
            s_i, s_j = (tf.reduce_sum(own * item, axis=1) for item in rows[:2])
            scores = s_i, s_j, tf.matmul(user, rows[2], False, True)
            weights = click, batch.weight, factors
            loss = penalised = tf.reduce_sum(
                shared_loss(
                    *(tf.math, self._objective, scores, weights, kept, catalogue),
                    of_rows=lambda of_visits: tf.gather(of_visits, visit),
                )
            )
            if l2:
                penalised += l2 * tf.add_n([tf.nn.l2_loss(side) for side in (own, *rows[:2])])
        by_user, *by_items = tape.gradient(penalised, [user, *rows])
        adagrad(users, u, by_user, negatives.rate)
        adagrad(items, tf.concat(places, 0), tf.concat(by_items, 0), negatives.rate)
        return loss


def _running(counts: tf.Tensor) -> tf.Tensor:
    return tf.cumsum(tf.cast(counts, tf.int64))


def _clicked(users: tf.Tensor, negatives: Negatives) -> tuple[tf.Tensor, tf.Tensor]:
    """1 where a user has clicked a negative, and how many clicks each user has in all."""
    distinct, place = tf.unique(users, tf.int64)
    starts = tf.gather(negatives.click_starts, distinct)
    counts = tf.gather(negatives.click_starts, distinct + 1) - starts
    ends = _running(counts)
    every = tf.range(ends[-1])
    owner = tf.searchsorted(ends, every, "right", tf.int64)
    items = tf.gather(negatives.clicks, every + tf.gather(starts + counts - ends, owner))

    width = negatives.items.shape[0]
    ordered = tf.math.top_k(negatives.items, width).values[::-1]
    column = tf.minimum(tf.searchsorted(ordered, items, out_type=tf.int64), width - 1)
    hit = tf.cast(tf.gather(ordered, column) == items, tf.float32)
    cells = tf.math.unsorted_segment_sum(hit, owner * width + column, tf.size(distinct) * width)
    columns = tf.searchsorted(ordered, negatives.items, out_type=tf.int64)
    clicked = tf.gather(tf.reshape(cells, [-1, width]), columns, axis=1)
    return tf.gather(clicked, place), tf.gather(tf.cast(counts, tf.float32), place)
