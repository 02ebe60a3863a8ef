"""An epoch of two Horovod workers of one thread each, beside one worker's, by the wall clock."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median_low
from typing import NamedTuple

from benchmarks.bench import EPOCHS_ONLY, REPEATS, Bench, show, upl
from benchmarks.logs import generated_log
from benchmarks.scale.real_logs import split_goodreads
from upl_dist._store.run import Run
from upl_dist._store.summaries import Epoch

_BPR = EPOCHS_ONLY | {"method": "bpr", "train.loss": "softmax", "train.items": "sharded"}
_SMALLEST, _LARGEST = "200,000, generated", "5 million, generated"


class Timed(NamedTuple):
    seconds: float
    """From the first epoch's report to the second's: a checkpoint, an epoch and its validation."""
    epoch: Epoch
    megabytes: float


def measure(bench: Bench) -> None:
    runs = {
        _SMALLEST: _generated(bench, 200_000, 5_000_000),
        "`goodreads`": bench.with_pairs("scaling-goodreads", split_goodreads(bench)[0], _BPR),
        "2 million, generated": bench.catalogue(2_000_000, 10_000_000),
        _LARGEST: bench.catalogue(5_000_000, 10_000_000),
    }
    rows, sharded = [], {}
    for name, run in runs.items():
        repeats = [
            (timed(run, 1, "replicated"), timed(run, 2, "sharded"), _time_two_jobs(run))
            for _ in range(1 if name in (_SMALLEST, _LARGEST) else REPEATS)
        ]
        ratios = [one.seconds / two.seconds for one, two, _ in repeats]
        limits = [2 * one.seconds / seconds for one, _, seconds in repeats]
        for label, speeds in (("sharded", ratios), ("two separate jobs", limits)):
            print(f"{name} items, {label}:", ", ".join(f"{s:.2f}×" for s in speeds), flush=True)
        alone, sharded[name], _ = repeats[ratios.index(median_low(ratios))]
        group_sizes = {
            "1": alone,
            "2, replicated": timed(run, 2, "replicated"),
            "2, sharded": sharded[name],
        }
        for group, (seconds, epoch, megabytes) in group_sizes.items():
            sent, outside = epoch.bytes_sent, epoch.exchange_seconds or 0
            speed = f"{seconds:.1f}", f"{alone.seconds / seconds:.2f}×", f"{outside / seconds:.0%}"
            costs = f"{sent / 1e9:.2f}", f"{megabytes:,.0f}", f"{epoch.validation:.4f}"
            rows.append([name, group, *speed, *costs])
    header = ["items", "workers", "seconds", "speed", "exchanging or waiting"]
    show([*header, "GB sent by each", "peak MB", "validation"], rows)

    hot, plain = (
        timed(_generated(bench, 200_000, 5_000_000, True), 2, "sharded"),
        sharded[_SMALLEST],
    )
    ratio = hot.seconds / hot.epoch.pairs / (plain.seconds / plain.epoch.pairs)
    outside = (hot.epoch.exchange_seconds or 0) / hot.seconds
    print(f"\nWith an item that all clicked: {ratio:.2f}× the time a pair, {outside:.0%} waiting.")


def _generated(bench: Bench, items: int, clicks: int, skewed: bool = False) -> Run:
    log = generated_log(bench.work, 1_000_000, items, clicks, skewed)
    return bench.with_pairs(f"scaling-{items}{'-skewed' * skewed}", log, _BPR)


def _time_two_jobs(run: Run) -> float:
    """Two lone workers at once, who exchange nothing. That is the most that the machine allows."""
    twin = Run.open(shutil.copytree(run.uri, f"{run.uri}-twin"))
    try:
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(timed, folder, 1, "replicated") for folder in (run, twin)]
            return mean(job.result().seconds for job in jobs)
    finally:
        shutil.rmtree(twin.uri)


def timed(run: Run, workers: int, items: str) -> Timed:
    cost = upl("train", run, "--force", "--workers", workers, settings=two_epochs(run, items))
    return Timed(*second_epoch(run), cost.megabytes)


def two_epochs(run: Run, items: str) -> dict[str, object]:
    """Clears what earlier training left, and returns the settings."""
    run.remove("tensorboard")
    run.remove("checkpoints")
    return {"train.items": items, "train.threads": 1, "train.epochs": 2}


def second_epoch(run: Run) -> tuple[float, Epoch]:
    first, second = sorted(f.stat().st_mtime for f in Path(run.uri).glob("tensorboard/train-*/*"))
    return second - first, run.completed("train").summary.history[-1]
