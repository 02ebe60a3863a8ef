"""Pairs a second of the trainer, beside `implicit`, Keras and its own ceiling."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from implicit.cpu.bpr import BayesianPersonalizedRanking
from threadpoolctl import threadpool_limits

from benchmarks.bench import REPEATS, Bench, click_matrix, median_ratio, seconds, show
from upl_dist._config import changed
from upl_dist._method.sampling import Pairs
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.team import Team
from upl_dist._training.feed import Feed
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.task import ranker_task
from upl_dist._training.trainer import Trainer

OURS, PEER = "trainer, reading Parquet", "`implicit` BPR"


def measure(bench: Bench) -> None:
    for name, run in {"Yelp2018": bench.yelp(), "1,000,000 × 200,000": bench.large()}.items():
        with threadpool_limits(1, "blas"):
            contenders = _contenders(run)
            turns = [
                {key: speed() for key, speed in contenders.items()} for _ in range(REPEATS + 1)
            ]
        run.remove("checkpoints")
        speeds = {key: [turn[key] for turn in turns[1:]] for key in contenders}  # One warms up.
        rows = [
            [key, f"{np.median(own) / 1e6:.3f}", median_ratio(speeds[OURS], own)]
            for key, own in speeds.items()
        ]
        show([name, "million pairs a second", "the trainer's ratio"], rows)


def _contenders(run: Run) -> dict[str, Callable[[], float]]:
    prepared, config = Prepared(run), changed(run.config(), {"train.threads": 2})
    task = ranker_task(prepared, config)
    trainer = Trainer(task, prepared, run.plan("train", config, "benchmark"), Team(2))
    offsets = {bucket: span.start for bucket, span in trainer.tables.spans.items()}
    feed = Feed(task.source.pieces(0), offsets, np.zeros(len(offsets), int), read_ahead=False)
    chunks = list(feed.take(20_000_000))
    loaded = Pairs(*map(np.concatenate, zip(*chunks, strict=True)))
    few, ops = loaded.rows(slice(500_000)), OpsStep(task, trainer.tables)
    matrix, keras_step = click_matrix(run), _keras_step(prepared)
    sweeps = max(1, 4_000_000 // matrix.nnz)
    peer = BayesianPersonalizedRanking(64, iterations=sweeps, num_threads=2, random_state=0)

    def ours() -> float:
        trainer.train_epoch()
        return float(trainer.state.history[-1]["pairs_per_second"])

    def from_memory() -> float:
        with ThreadPoolExecutor(2) as threads:
            return len(loaded.u) / seconds(lambda: list(threads.map(trainer.step, chunks)))

    def theirs() -> float:
        took: list[float] = []
        peer.fit(matrix, show_progress=False, callback=lambda _, elapsed, *__: took.append(elapsed))
        return float(sweeps * matrix.nnz / sum(took))

    def keras() -> float:
        batches = [[column[n * 4096 : (n + 1) * 4096] for column in few] for n in range(5)]
        return 5 * 4096 / seconds(lambda: [keras_step(*batch).numpy() for batch in batches])

    return {
        OURS: ours,
        PEER: theirs,
        "fused op, from memory": from_memory,
        "TensorFlow ops, batch 1,024": lambda: len(few.u) / seconds(lambda: ops(few)),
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
