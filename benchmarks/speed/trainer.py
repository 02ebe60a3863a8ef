"""Pairs a second of the steps, beside `implicit` and Keras."""

from collections.abc import Callable
from typing import Any

import numpy as np
from implicit.cpu.bpr import BayesianPersonalizedRanking
from threadpoolctl import threadpool_limits

from benchmarks.bench import REPEATS, Bench, click_matrix, median_ratio, seconds, show
from upl_dist._config import override
from upl_dist._method.shared import Proposal
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.feed.chunks import Feed
from upl_dist._training.feed.sources import StoredPairs, load_in_micro_batches
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.ranker_task import build_ranker_task
from upl_dist._training.loop.trainer import Trainer

PEER = "`implicit` BPR"
_STORED = {"train.shared_negatives": 0}


def measure(bench: Bench) -> None:
    for name, run in {"Yelp2018": bench.yelp(), "1,000,000 × 200,000": bench.large()}.items():
        with threadpool_limits(1, "blas"):
            contenders = _contenders(run)
            repeats = [
                {key: speed() for key, speed in contenders.items()} for _ in range(REPEATS + 1)
            ]
        speeds = {
            key: [repeat[key] for repeat in repeats[1:]] for key in contenders
        }  # One warms up.
        rows = [
            [
                key,
                f"{np.median(measured) / 1e6:.3f}",
                f"{np.median(np.divide(measured, speeds[PEER])):.3g}×",
            ]
            for key, measured in speeds.items()
        ]
        gain = median_ratio(speeds["TensorFlow ops, shared"], speeds["TensorFlow ops, stored"])
        show([name, "million pairs a second", "ratio"], [*rows, ["ops: shared / stored", "", gain]])


def _speed(run: Run, rows: int, changes: dict[str, Any]) -> Callable[[], float]:
    """Of a step, on pairs that are already in memory."""
    prepared, config = Prepared(run), override(run.config(), changes)
    task = build_ranker_task(prepared, config)
    job = Job(ProcessGroup(2), run, config, run.plan("train", config, "benchmark"))
    trainer = Trainer(task, prepared, job)
    offsets = {bucket: span.start for bucket, span in trainer.tables.spans.items()}
    pieces, proposal = task.source.pieces(0), Proposal(prepared.counts)
    pieces = (
        load_in_micro_batches(pieces, 0, 0)
        if task.sharing and trainer.step.wants_micro_batches
        else pieces
    )
    feed = Feed(pieces, offsets, np.zeros(len(offsets), int), read_ahead=False)
    chunks, pairs = list(feed.take(rows)), rows * (1 + task.shared_negatives)

    def speed() -> float:
        work = [(task.make_work(chunk, 0, proposal) for chunk in chunks[n::2]) for n in range(2)]
        return pairs / seconds(lambda: trainer.step.train(work))

    return speed


def _contenders(run: Run) -> dict[str, Callable[[], float]]:
    prepared = Prepared(run)
    matrix, keras_step = click_matrix(run), _keras_step(prepared)
    few = StoredPairs(prepared, 0).pieces(0)[0].load()
    sweeps = max(1, 4_000_000 // matrix.nnz)
    peer = BayesianPersonalizedRanking(64, iterations=sweeps, num_threads=2, random_state=0)

    def theirs() -> float:
        took: list[float] = []
        peer.fit(matrix, show_progress=False, callback=lambda _, elapsed, *__: took.append(elapsed))
        return float(sweeps * matrix.nnz / sum(took))

    def keras() -> float:
        batches = [few.rows(slice(n * 4096, (n + 1) * 4096)) for n in range(5)]
        return 5 * 4096 / seconds(lambda: [keras_step(*batch).numpy() for batch in batches])

    return {
        "fused op, shared": _speed(run, 1_700_000, {}),
        "fused op, stored": _speed(run, 15_000_000, _STORED),
        "TensorFlow ops, shared": _speed(run, 200_000, {"train.step": "ops"}),
        "TensorFlow ops, stored": _speed(run, 500_000, {"train.step": "ops", **_STORED}),
        PEER: theirs,
        "Keras with Adam, batch 4,096": keras,
    }


def _keras_step(prepared: Prepared) -> Any:
    import keras
    import tensorflow as tf

    users, items = (keras.layers.Embedding(n, 64) for n in (prepared.n_users, prepared.n_items))
    optimizer = keras.optimizers.Adam()

    def step(u: Any, i: Any, j: Any, weight: Any) -> Any:
        with tf.GradientTape() as tape:
            margin = tf.reduce_sum(users(u) * (items(i) - items(j)), axis=1)
            loss = tf.reduce_mean(weight * tf.math.softplus(-margin))
        weights = users.weights + items.weights
        optimizer.apply_gradients(zip(tape.gradient(loss, weights), weights, strict=True))
        return loss

    return tf.function(step, autograph=False)
