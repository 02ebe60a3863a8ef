"""A request to the SavedModel at a million items, beside scoring them all in float64."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.bench import Bench, median_ratio, seconds, show, upl
from upl_dist._evaluation.samples import sample_of_model
from upl_dist._serving.export import export
from upl_dist._store.model import StoredModel

_K, _REQUESTS = 100, 15


def measure(bench: Bench) -> None:
    import tensorflow as tf

    run = bench.catalogue(1_010_000, 2_000_000)
    upl("train", run)
    stored, out = StoredModel(run), bench.work / "export"
    export(stored, str(out), saved_model=True, faiss=False, k=_K)
    model, rows = tf.saved_model.load(str(out / "saved_model")), []

    def in_float64(user: Any) -> Any:
        found = tf.raw_ops.LookupTableFindV2(
            table_handle=model.rows.resource_handle, keys=user, default_value=np.int64(0)
        )
        vectors = tf.cast(tf.gather(model.users, found), tf.float64)
        scores = tf.matmul(vectors, tf.cast(model.items, tf.float64), transpose_b=True)
        return tf.gather(model.item_ids, tf.math.top_k(tf.cast(scores, tf.float32), _K).indices)

    contenders = model.signatures["batched"], tf.function(in_float64, autograph=False)
    for size in (1, 32):
        users = tf.constant(sample_of_model(stored, 100)[:size])
        ours, theirs = (serve(user=users) for serve in contenders)
        turns = [[seconds(partial(s, user=users)) for s in contenders] for _ in range(_REQUESTS)]
        own, peer = zip(*turns, strict=True)
        same = f"{np.mean(ours['item'].numpy() == theirs.numpy()):.0%}"
        rows.append([size, f"{1000 * np.median(own):.0f}", median_ratio(peer, own), same])
    show(["users in a request", "ms", "speed-up over float64", "same items"], rows)
