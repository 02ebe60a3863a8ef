"""The step for GPUs: how fast the host feeds it, and how it follows the table's size."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from threadpoolctl import threadpool_limits

from benchmarks.bench import REPEATS, Bench, median_ratio, seconds, show
from upl_dist._config import override
from upl_dist._config.loading import read_changes
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.job import Job
from upl_dist._training.loop.ranker_task import build_ranker_task
from upl_dist._training.loop.relevance_task import build_relevance_task
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.random_problem import LIKELIHOOD, RandomProblem

GPU_SETTINGS = read_changes(str(Path(__file__).parents[2] / "configs/gpu.yaml"))
SPECIMENS = {"ranker": RandomProblem(), "relevance model": RandomProblem(LIKELIHOOD, None)}


def measure(bench: Bench) -> None:
    rows = []
    for name, run, stage in (
        ("BPR", bench.yelp(), "train"),
        ("UPL", bench.yelp("upl"), "train"),
        ("UPL, sharded", bench.yelp("upl", "sharded"), "train"),
        ("relevance model", bench.yelp("upl"), "relevance"),
    ):
        rows.append([name, *(f"{_fed(run, stage, threads) / 1e6:.1f}" for threads in (1, 2))])
    show(["Yelp2018: million stored pairs a second", "1 thread", "2 threads"], rows)

    rows = []
    for name, problem in SPECIMENS.items():
        steps = [ready(dataclasses.replace(problem, items=n)) for n in (100_000, 5_000_000)]
        small, large = np.transpose([[_step_seconds(*step) for step in steps] for _ in range(9)])
        rows.append([name, f"{1000 * np.median(small):.1f} ms", median_ratio(large, small)])
    show(["a step", "100,000 items", "5 million"], rows)


def build_trainer(run: Run, stage: str, threads: int, changes: dict[str, Any]) -> Trainer:
    """With the settings of configs/gpu.yaml, and these changes."""
    config = override(run.config(), GPU_SETTINGS | {"method": run.config().method} | changes)
    run.remove("checkpoints")  # An earlier one may be of the other model.
    prepared = Prepared(run)
    task = (build_ranker_task if stage == "train" else build_relevance_task)(prepared, config)
    job = Job(ProcessGroup(threads), run, config, run.plan("train", config, "benchmark"))
    return Trainer(task, prepared, job)


def _fed(run: Run, stage: str, threads: int) -> float:
    """Whole epochs from the run folder to tensors, with a step that does nothing."""
    trainer = build_trainer(run, stage, threads, {})
    trainer.step.take = lambda batch: None  # type: ignore[union-attr, method-assign]
    with threadpool_limits(1):
        for _ in range(2 + 3 * REPEATS):
            trainer.train_epoch()
    return float(np.median([e.pairs / (e.seconds or np.nan) for e in trainer.state.history[2:]]))


def ready(problem: RandomProblem) -> tuple[OpsStep, list[tf.Tensor]]:
    step = OpsStep(problem.recipe, problem.tables())
    with step.batches([[problem.work()]]) as batches:
        full = list(batches)[:-1]
    step.take(full[0])
    return step, full


def _step_seconds(step: OpsStep, batches: list[tf.Tensor]) -> float:
    return seconds(lambda: list(map(step.take, batches))) / len(batches)
