"""The optimisers, for compiled steps. Rows at `PADDING` are left out, whatever their gradient."""

import tensorflow as tf

from upl_dist._training.state.embeddings import Table


def apply_adagrad(table: Table, at: tf.Tensor, gradient: tf.Tensor, rate: tf.Tensor) -> None:
    """One accumulator a row. Only the batch's rows are read or written."""
    sums = table.named["accumulator"]
    sums.scatter_add(tf.IndexedSlices(tf.reduce_mean(gradient**2, axis=1, keepdims=True), at))
    step = rate * tf.math.rsqrt(tf.gather(sums, at))
    table.vector.scatter_sub(tf.IndexedSlices(step * gradient, at))
    if table.length:
        scaled = table.rescale(tf.gather(table.vector, at))
        table.vector.scatter_update(tf.IndexedSlices(scaled, at))


def apply_adam(
    table: Table, at: tf.Tensor, gradient: tf.Tensor, l2: tf.Tensor, rate: float
) -> None:
    """The paper's update, which adds l2 · ½‖W‖² to the loss, over the whole table."""
    whole = tf.tensor_scatter_nd_add(l2 * table.vector, at[:, None], gradient)
    steps = table.named["t"].assign_add(tf.ones([table.rows, 1]))[0, 0]
    tf.raw_ops.ResourceApplyAdam(
        var=table.vector.handle,
        m=table.named["m"].handle,
        v=table.named["v"].handle,
        beta1_power=0.9**steps,
        beta2_power=0.999**steps,
        lr=rate,
        beta1=0.9,
        beta2=0.999,
        epsilon=1e-8,
        grad=whole,
    )
