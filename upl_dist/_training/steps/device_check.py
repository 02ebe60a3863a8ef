"""`upl doctor --gpu`: tries the step and the collectives on each worker's device."""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf

from upl_dist._toolchain import horovod
from upl_dist._toolchain.checks import Check
from upl_dist._training.cluster.devices import FIND_THE_GPU, name_device
from upl_dist._training.cluster.joining import join
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.steps.choice import choose_step
from upl_dist._training.steps.fused import FusedStep
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.steps.random_problem import LIKELIHOOD, RandomProblem
from upl_dist._training.steps.reference import measure_error_against_numpy

# Recent GPUs round the inputs of a matrix product to ten bits.
_TOLERANCE = 0.01
_SECONDS = 2


def check_devices() -> list[Check]:
    """Every worker's findings on the leader, and none on the others."""
    with tempfile.TemporaryDirectory() as scratch:
        # Only Horovod's timeline says what carried a collective.
        timeline = os.environ["HOROVOD_TIMELINE"] = f"{scratch}/timeline.json"
        joined = horovod.is_ready()
        group = ProcessGroup(joined=joined)
        group.require_distinct_gpus()
        by_worker = group.each(lambda: _check_on_device(group))
        mine = _try_collectives(group)
        right = group.each(lambda: mine)
        if joined:
            join().hvd.shutdown()
        if not group.leads:
            return []
        found = [
            Check(f"worker {rank}, {name}" if group.size > 1 else name, *rest)
            for rank, checks in enumerate(by_worker)
            for name, *rest in checks
        ]
        if not joined:
            return [
                *found,
                Check("Horovod", "not built", "For several GPUs, run: upl install-horovod --nccl"),
            ]
        events = Path(timeline).read_text()
        return [
            *found,
            *(
                _check_transport(name, all(checks[name] for checks in right), events)
                for name in mine
            ),
        ]


def _check_on_device(group: ProcessGroup) -> list[Check]:
    device = name_device()
    gpu = Check("GPU", device)
    if not group.has_gpu:
        gpu = Check("GPU", f"TensorFlow finds none, so the rest ran on {device}", FIND_THE_GPU)
    problems = {
        "ranker's step": RandomProblem(),
        "relevance model's step": RandomProblem(LIKELIHOOD, None),
    }
    return [
        gpu,
        *(_check_step(*named) for named in problems.items()),
        _measure_speed(group, device),
    ]


def _check_step(name: str, problem: RandomProblem) -> Check:
    error = measure_error_against_numpy(problem)
    fix = "" if error < _TOLERANCE else "Do not train on this device with this TensorFlow."
    return Check(name, f"off NumPy's by {error:.1e} of what it changed", fix)


def _measure_speed(group: ProcessGroup, device: str) -> Check:
    problem = RandomProblem()
    work = [[problem.work(seed)] * 2 for seed in range(group.threads)]

    def rate(step: FusedStep | OpsStep) -> float:
        step.train(work)
        started, pairs = time.monotonic(), 0
        while (seconds := time.monotonic() - started) < _SECONDS:
            step.train(work)
            pairs += sum(len(pairs_of_work.u) for thread in work for pairs_of_work, _ in thread)
        return pairs / seconds / 1e6

    ours = rate(OpsStep(problem.recipe, problem.tables()))
    fused, _ = choose_step(problem.settings, has_gpu=False)
    with tf.device("CPU:0"):
        parts = problem.recipe, problem.tables()
        theirs = rate(FusedStep(*parts, group.threads) if fused else OpsStep(*parts))
    other = f"{'the fused op' if fused else 'the same ops'} on {group.threads} CPU threads"
    return Check(
        "speed",
        f"{ours:.2f} million stored pairs a second on {device}, and {theirs:.2f} with {other}",
    )


def _try_collectives(group: ProcessGroup) -> dict[str, bool]:
    """Whether each gave the right numbers, and left them on the device."""
    rank, size = group.rank, group.size
    rows, ranks = tf.ones([size, 1024]) * (rank + 1), np.arange(1.0, size + 1)
    calls: dict[str, tuple[Callable[[], tf.Tensor], np.ndarray]] = {
        "allreduce": (lambda: group.allreduce(rows), np.full(size, ranks.sum())),
        "allgather": (lambda: group.allgather(rows), ranks.repeat(size)),
        "alltoall": (lambda: group.pass_on([rows], np.ones(size))[0], ranks),
    }
    results = {name: (call(), wanted) for name, (call, wanted) in calls.items()}
    return {
        name: found.device == rows.device and bool(np.all(wanted == np.asarray(found).T))
        for name, (found, wanted) in results.items()
    }


def _check_transport(name: str, right: bool, events: str) -> Check:
    if not right:
        return Check(name, "gave wrong numbers", "Build Horovod again: upl install-horovod --nccl")
    if f"NCCL_{name.upper()}" in events:
        return Check(name, "right, and carried by NCCL")
    fix = "For GPUs, run: upl install-horovod --nccl"
    return Check(name, "right, but carried through the host and not by NCCL", fix)
