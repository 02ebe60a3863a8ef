"""A TensorFlow SavedModel that maps user ids to their best item ids, with stock ops alone."""

from pathlib import Path

import numpy as np

from upl_dist._console import quieten_tensorflow
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel


def save(model: StoredModel, path: Path) -> None:
    quieten_tensorflow()
    import tensorflow as tf

    items, unknown = model.item_vectors, model.buckets.first_user[-1]
    # Variables and a mutable table go in the checkpoint. Constants would meet the 2 GB limit.
    module = tf.Module()
    module.rows = tf.lookup.experimental.MutableHashTable(tf.string, tf.int64, unknown)
    module.users = tf.Variable(tf.zeros([unknown + 1, items.shape[1]]))
    module.items = tf.Variable(items)
    module.item_ids = tf.Variable(model.items["id"].to_pylist())
    module.users[unknown].assign(model.user_vectors(np.array(model.summary["mean_user"], "f")))
    for bucket in range(len(model.buckets)):
        users = model.users(bucket)
        rows = np.arange(len(users)) + model.buckets.first_user[bucket]
        module.rows.insert(users["id"].to_pylist(), rows)
        vectors = model.user_vectors(to_numpy(users["vector"]))
        module.users.scatter_update(tf.IndexedSlices(tf.constant(vectors), rows))

    def recommend(user: tf.Tensor, k: tf.Tensor) -> dict[str, tf.Tensor]:
        vectors = tf.cast(tf.gather(module.users, module.rows.lookup(user)), tf.float64)
        # Rounded float64 scores, as everywhere else; top_k gives a tie to the lower index.
        scores = tf.matmul(vectors, tf.cast(module.items, tf.float64), transpose_b=True)
        best = tf.math.top_k(tf.cast(scores, tf.float32), tf.minimum(k, len(items)))
        return {"item": tf.gather(module.item_ids, best.indices), "score": best.values}

    signature = [tf.TensorSpec([None], tf.string, "user"), tf.TensorSpec([], tf.int32, "k")]
    module.recommend = tf.function(recommend, input_signature=signature, autograph=False)
    tf.saved_model.save(module, str(path), signatures=module.recommend)
