"""A request to the SavedModel at a million items."""

from functools import partial

import numpy as np

from benchmarks.bench import Bench, seconds, show, upl
from upl_dist import load
from upl_dist._evaluation.samples import sample_model_users
from upl_dist._serving.export.folder import export
from upl_dist._store.model import StoredModel

_K, _REQUESTS = 100, 15


def measure(bench: Bench) -> None:
    import tensorflow as tf

    run = bench.catalogue(1_010_000, 2_000_000)
    upl("train", run)
    stored, out = StoredModel(run), bench.work / "export"
    export(stored, str(out), saved_model=True, faiss=False, k=_K)
    serve = tf.saved_model.load(str(out / "saved_model")).signatures["batched"]
    model, rows = load(run.uri), []
    for size in (1, 32):
        users = sample_model_users(stored, 100)[:size]
        request = partial(serve, user=tf.constant(users))
        served = [item.decode() for item in request()["item"].numpy().ravel()]
        same = served == model.recommend(users, _K, keep_seen=True)["item"].to_pylist()
        rows.append(
            [size, f"{1000 * np.median([seconds(request) for _ in range(_REQUESTS)]):.0f}", same]
        )
    show(["users in a request", "ms", "the items of `Model.recommend`"], rows)
