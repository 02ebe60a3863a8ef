"""What a compiled step does with groups that share negatives: a few batched matrix products."""

import numpy as np
import tensorflow as tf

from upl_dist._method.shared import irrelevance, shared_loss
from upl_dist._training.feed.batches import PADDING
from upl_dist._training.feed.groups import Groups
from upl_dist._training.loop.task import Recipe
from upl_dist._training.state.tables import Variables
from upl_dist._training.steps.updates import apply_adagrad


def train_shared(recipe: Recipe, tables: Variables, gamma: tf.Variable, batch: Groups) -> tf.Tensor:
    """Update the tables, and return the summed loss. `gamma` has a row for each user."""
    users, items, objective = tables.users, tables.items, recipe.objective
    real, places = batch.i != PADDING, [batch.i, batch.j, batch.negatives]
    factors = tf.where(
        _unpack_bits(batch.clicked, recipe.shared_negatives), 0.0, batch.negative_weights[:, None]
    )
    click = tf.where(real, batch.click_weight, 1)
    if items.gamma.shape[1]:
        sides = tf.gather(gamma, batch.u), tf.gather(items.gamma, batch.negatives)
        logits = tf.matmul(*sides, transpose_b=True)
        theta = tf.gather(items.constants, batch.negatives)[:, None, :, 0]
        factors *= irrelevance(tf.math, theta, logits)
    kept = tf.maximum(items.catalogue - batch.clicks[..., None], 1) / items.catalogue
    exposure_i, exposure_j, exposure_shared = (
        objective.compute_exposure(tf.math, tf.gather(items.constants, at)[..., 0]) for at in places
    )
    exposures = exposure_i, exposure_j, exposure_shared[:, None, None]

    user, *rows = [
        tf.gather(users.vector, batch.u),
        *(tf.gather(items.vector, at) for at in places),
    ]
    with tf.GradientTape() as tape:
        tape.watch([user, *rows])
        by_row = user[:, :, None]
        s_i, s_j = (tf.reduce_sum(by_row * item, axis=-1) for item in rows[:2])
        scores = s_i, s_j, tf.matmul(user, rows[2], False, True)[:, :, None]
        weights = click, batch.weight, factors[:, :, None]
        losses = shared_loss(tf.math, objective, scores, weights, kept, items.catalogue, exposures)
        loss = penalised = tf.reduce_sum(tf.where(real, losses, 0))
        if objective.l2:
            squares = sum(tf.reduce_sum(tf.square(side), axis=-1) for side in (by_row, *rows[:2]))
            penalised += objective.l2 / 2 * tf.reduce_sum(tf.where(real, squares, 0))
    user_gradient, *item_gradients = (
        tf.reshape(g, [-1, users.width]) for g in tape.gradient(penalised, [user, *rows])
    )
    apply_adagrad(users, tf.reshape(batch.u, [-1]), user_gradient, batch.rate[0])
    every = tf.concat([tf.reshape(at, [-1]) for at in places], 0)
    apply_adagrad(items, every, tf.concat(item_gradients, 0), batch.rate[0])
    return loss


def _unpack_bits(packed: tf.Tensor, count: int) -> tf.Tensor:
    found = tf.bitwise.bitwise_and(packed[..., None], (1 << np.arange(32)).astype(np.uint32))
    return tf.cast(tf.reshape(found, [*packed.shape[:-1], -1])[..., :count], tf.bool)
