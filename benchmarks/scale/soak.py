"""Kills a process at a seeded moment of a stage, runs the job again, and compares the models."""

import contextlib
import shutil
import subprocess
import time
from collections import Counter
from itertools import cycle
from pathlib import Path

import click
import numpy as np
import psutil

from benchmarks.bench import Bench, command_line, show, upl
from benchmarks.logs import generated_log
from upl_dist._store.manifest import Stage
from upl_dist._store.run import Run

_KILLS = 30
_SECONDS_TO_START = 5
_STAGES: list[Stage] = ["prepare", "relevance", "pairs", "train"]
_TARGETS: list[tuple[Stage, str]] = [
    *((stage, victim) for stage in _STAGES[::2] for victim in ("driver", "JVM", "Spark task")),
    *((stage, victim) for stage in _STAGES[1::2] for victim in ("driver", "worker")),
]
# Only how to run: one thread repeats exactly, and short rounds put checkpoints within epochs.
_SETTINGS = {"train.threads": 1, "train.checkpoint_seconds": 0.3, "train.round_pairs": 20_000}


def measure(bench: Bench) -> None:
    # With fewer items, the pairs would not be drawn within blocks. With fewer clicks, the run would
    # not search for its loss.
    log, rng = generated_log(bench.work, 6000, 17_000, 92_000), np.random.default_rng(0)
    whole = {items: _undisturbed(bench, log, items) for items in ("replicated", "sharded")}
    outcomes: Counter[tuple[str, ...]] = Counter()
    for number, (stage, victim) in zip(range(_KILLS), cycle(_TARGETS)):
        items = list(whole)[(number + number // len(_TARGETS)) % 2]
        reference, out = whole[items], bench.work / "soak"
        arguments = "run", log, "--out", out, "--workers", 2
        settings, code = _SETTINGS | {"train.items": items}, None
        while code is None:  # The moment may come after a stage that was quicker this time.
            _up_to(stage, reference, out)
            delay = rng.random() * (
                reference.completed(stage).seconds + _SECONDS_TO_START * (stage == "train")
            )
            command = command_line(*arguments, settings=settings)
            code = _kill(command, out / f"manifests/{stage}.json", stage, victim, delay, rng)
        upl(*arguments, settings=settings)
        same = all(
            Run.open(out).completed(s).digest == reference.completed(s).digest for s in _STAGES
        )
        same &= not (out / "checkpoints").exists()
        outcomes[stage, victim, str(code), "yes" if same else "NO"] += 1
        print(
            f"{number + 1}: {stage}, {victim}, {items}, {delay:.1f} s: {code}, {same}", flush=True
        )
    rows = [[*outcome, count] for outcome, count in sorted(outcomes.items())]
    show(["stage", "killed", "exit code", "same model after a rerun", "kills"], rows)
    if any(outcome[-1] == "NO" for outcome in outcomes):
        raise click.ClickException("A rerun ended in another model.")


def _undisturbed(bench: Bench, log: Path, items: str) -> Run:
    out = bench.work / f"soak-{items}"
    shutil.rmtree(out, ignore_errors=True)
    upl("run", log, "--out", out, "--workers", 2, settings=_SETTINGS | {"train.items": items})
    return Run.open(out)


def _up_to(stage: Stage, reference: Run, out: Path) -> None:
    """A copy of the stages before this one."""
    shutil.rmtree(out, ignore_errors=True)
    if stage != "prepare":
        run = Run.open(shutil.copytree(reference.uri, out))
        for later in _STAGES[_STAGES.index(stage) :]:
            run.withdraw(later, "model" if later == "train" else later)


def _kill(
    command: list[str],
    done: Path,
    stage: Stage,
    victim: str,
    delay: float,
    rng: np.random.Generator,
) -> int | None:
    """The job's exit code, or None if the stage ended before the kill."""
    # The line that a stage prints first. Prepare prints its own before Spark has started.
    begun = {"prepare": "Starting Spark", "pairs": "pairs: drawing"}.get(stage, " step; workers")
    if stage == "train":  # Its search comes before its first line.
        begun = "pairs: up to date"
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stderr if begun in line)
        while stage == "prepare" and not _victims(job, "Spark task"):
            time.sleep(0.05)
        time.sleep(delay)
        while not done.exists() and not (found := _victims(job, victim)):
            time.sleep(0.01)
        family, hit = [job, *job.children(recursive=True)], not done.exists()
        for process in [found[rng.integers(len(found))]] if hit else family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        job.communicate(timeout=300)
    return int(job.returncode) if hit else None


def _victims(job: psutil.Process, kind: str) -> list[psutil.Process]:
    if kind == "driver":
        return [job]
    word = {"JVM": "SparkSubmit", "Spark task": "pyspark.daemon", "worker": ".cluster"}[kind]
    found = []
    for process in job.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [process] * any(part.endswith(word) for part in process.cmdline())
    return found
