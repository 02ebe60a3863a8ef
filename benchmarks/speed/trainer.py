"""Pairs a second of the steps, beside `implicit`'s BPR."""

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
from upl_dist._training.feed.sources import load_in_micro_batches
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.ranker_task import build_ranker_task
from upl_dist._training.loop.trainer import Trainer

PEER = "`implicit` BPR"
_STORED = {"train.shared_negatives": 0}


def measure(bench: Bench) -> None:
    run = bench.yelp()
    with threadpool_limits(1, "blas"):
        contenders = _contenders(run)
        for speed in contenders.values():
            speed()  # It warms up.
        repeats = [{key: speed() for key, speed in contenders.items()} for _ in range(REPEATS)]
    speeds = {key: [repeat[key] for repeat in repeats] for key in contenders}
    rows = [
        [key, f"{np.median(measured) / 1e6:.3f}", median_ratio(measured, speeds[PEER])]
        for key, measured in speeds.items()
    ]
    show(["Yelp2018", "million pairs a second", "ratio"], rows)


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
    matrix = click_matrix(run)
    sweeps = max(1, 4_000_000 // matrix.nnz)
    peer = BayesianPersonalizedRanking(64, iterations=sweeps, num_threads=2, random_state=0)

    def theirs() -> float:
        took: list[float] = []
        peer.fit(matrix, show_progress=False, callback=lambda _, elapsed, *__: took.append(elapsed))
        return float(sweeps * matrix.nnz / sum(took))

    return {
        "fused op, shared": _speed(run, 1_700_000, {}),
        "fused op, stored": _speed(run, 15_000_000, _STORED),
        "TensorFlow ops, shared": _speed(run, 200_000, {"train.step": "ops"}),
        "TensorFlow ops, stored": _speed(run, 500_000, {"train.step": "ops", **_STORED}),
        PEER: theirs,
    }
