"""A TensorFlow SavedModel that maps user ids to their best item ids, with stock ops alone."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from upl_dist._base.console import quieten_tensorflow
from upl_dist._base.errors import UplError
from upl_dist._store.folder import Folder
from upl_dist._store.model import StoredModel

_MOST_NUMBERS = 2**31
_MARGIN = 32


def check_size(model: StoredModel) -> None:
    users, (items, width) = sum(model.buckets.users), model.item_vectors.shape
    if (users + items) * width > _MOST_NUMBERS:
        raise UplError(
            f"A SavedModel holds every vector in one process, up to {_MOST_NUMBERS:,} numbers, and "
            f"{users:,} users and {items:,} items of {width} are more. Export without "
            "--saved-model, and serve user_vectors from a key-value store."
        )


def save(model: StoredModel, folder: Folder, fixed_k: int) -> None:
    quieten_tensorflow()
    import tensorflow as tf

    n_items, unknown = len(model.item_vectors), model.buckets.first_user[-1]
    # Variables and a mutable table go in the checkpoint. Constants would meet the 2 GB limit.
    module = tf.Module()
    module.rows = tf.lookup.experimental.MutableHashTable(tf.string, tf.int64, unknown)
    module.users = tf.Variable(tf.zeros([unknown + 1, model.item_vectors.shape[1]]))
    module.items = tf.Variable(np.asarray(model.item_vectors))
    module.item_ids = tf.Variable(model.items["id"].to_pylist())
    module.users[unknown].assign(model.unknown_user_vector)
    for bucket in range(len(model.buckets)):
        users = model.users(bucket)
        rows = np.arange(len(users)) + model.buckets.first_user[bucket]
        module.rows.insert(users["id"].to_pylist(), rows)
        vectors = model.read_user_vectors(users)
        module.users.scatter_update(tf.IndexedSlices(tf.constant(vectors), rows))

    def recommend(user: tf.Tensor, k: tf.Tensor) -> dict[str, tf.Tensor]:
        # Gathering from the variable itself would make every later read of it a copy.
        items, k = module.items.read_value(), tf.minimum(k, n_items)
        vectors = tf.gather(module.users, tf.reshape(module.rows.lookup(user), [-1]))
        rough = tf.matmul(vectors, items, transpose_b=True)
        field = tf.sort(tf.math.top_k(rough, tf.minimum(2 * k + _MARGIN, n_items)).indices)
        # Rounded float64 scores decide, as everywhere else, and a tie goes to the lower index.
        left, right = (tf.cast(side, tf.float64) for side in (vectors, tf.gather(items, field)))
        best = tf.math.top_k(tf.cast(tf.einsum("ud,und->un", left, right), tf.float32), k)
        found = tf.gather(field, best.indices, batch_dims=1)
        return {"item": tf.gather(module.item_ids, found), "score": best.values}

    user = tf.TensorSpec([None], tf.string, "user")
    inputs = [user, tf.TensorSpec([], tf.int32, "k")]
    module.recommend = tf.function(recommend, input_signature=inputs, autograph=False)
    # TensorFlow Serving joins requests along the first dimension of every input.
    module.batched = tf.function(
        lambda user: recommend(user, min(fixed_k, n_items)), input_signature=[user], autograph=False
    )
    signatures = {"serving_default": module.recommend, "batched": module.batched}
    with tempfile.TemporaryDirectory() as scratch:
        try:
            tf.saved_model.save(module, scratch, signatures=signatures)
        except tf.errors.OpError as error:
            raise OSError(f"Cannot write the SavedModel in {scratch}: {error.message}") from None
        for path in filter(Path.is_file, Path(scratch).rglob("*")):
            name = f"saved_model/{path.relative_to(scratch)}"
            with path.open("rb") as source, folder.writing(name) as stream:
                shutil.copyfileobj(source, stream, 2**22)  # Arrow's `upload` loses write errors.
