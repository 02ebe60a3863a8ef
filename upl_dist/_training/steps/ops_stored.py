"""What a compiled step does with a batch of stored pairs alone."""

import tensorflow as tf

from upl_dist._method.rankers import mlp_term
from upl_dist._method.sampling import Pairs
from upl_dist._training.feed.batches import PADDING
from upl_dist._training.loop.task import Recipe
from upl_dist._training.state.embeddings import Table
from upl_dist._training.state.tables import Variables
from upl_dist._training.steps.updates import apply_adagrad, apply_adam


def batch_loss(
    recipe: Recipe, vectors: list[tf.Tensor], weight: tf.Tensor, constants: list[tf.Tensor]
) -> tf.Tensor:
    """Each row's loss. `vectors` are those of u, i and j, then the MLP's layers if it has any."""
    users, clicked, drawn, *layers = vectors

    def score(items: tf.Tensor) -> tf.Tensor:
        dot = tf.reduce_sum(users * items, axis=1)
        return dot + mlp_term(users, items, layers[0]) if layers else dot

    return recipe.objective.row_loss(tf.math, score(clicked), score(drawn), weight, *constants)


def train_stored(recipe: Recipe, tables: Variables, batch: Pairs) -> tf.Tensor:
    """Update the tables, and return the summed loss."""
    real, both = batch.u != PADDING, tf.concat([batch.i, batch.j], axis=0)
    rows = [tf.gather(tables.users.vector, batch.u), tf.gather(tables.items.vector, both)]
    if tables.layers:
        rows.append(tables.layers.vector.read_value())
    constants = tf.split(
        tf.where((both != PADDING)[:, None], tf.gather(tables.items.constants, both), 1), 2
    )
    with tf.GradientTape() as tape:
        tape.watch(rows)
        vectors = [rows[0], *tf.split(rows[1], 2), *rows[2:]]
        weight = tf.where(real, batch.weight, 1)
        losses = (recipe.custom_loss or batch_loss)(recipe, vectors, weight, constants)
        loss = tf.reduce_sum(tf.where(real, losses, 0))
    slopes, settings = tape.gradient(loss, rows), recipe.settings
    assert settings.learning_rate is not None
    rate, size = settings.learning_rate, tf.reduce_sum(tf.cast(real, tf.float32))

    def update(table: Table, at: tf.Tensor, side: int, free: tf.Tensor, l2: tf.Tensor) -> None:
        if settings.optimizer == "adam":
            apply_adam(table, at, slopes[side] * free / size, l2, rate)
        else:
            apply_adagrad(table, at, slopes[side] * free + l2 * rows[side], rate)

    coordinates = recipe.objective.coordinates(settings.dim)
    update(tables.users, batch.u, 0, *coordinates[:2])
    update(tables.items, both, 1, *coordinates[2:])
    if tables.layers:
        update(tables.layers, tf.range(tables.layers.rows, dtype=tf.int64), 2, 1.0, 0.0)
    return loss
