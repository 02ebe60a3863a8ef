"""Two Horovod workers of one thread each, beside one."""

import numpy as np

from benchmarks.bench import REPEATS, Bench, median_ratio, show
from upl_dist._config import changed
from upl_dist._training.cluster.launch import launch


def measure(bench: Bench) -> None:
    rows = []
    for name, run in {"Yelp2018": bench.yelp(), "1,000,000 × 200,000": bench.large()}.items():
        config = changed(run.config(), {"train.threads": 1, "train.epochs": 7, "train.patience": 0})
        took: dict[int, list[float]] = {1: [], 2: []}
        for workers in [*took] * REPEATS:
            launch(workers, run, config, run.plan("train", config, workers))
            history = run.completed("train").summary["history"]
            took[workers].append(sum(record["seconds"] for record in history))
        medians = (f"{np.median(own):.1f}" for own in took.values())
        rows.append([name, *medians, median_ratio(*took.values())])
    show(["seconds in 7 epochs' rounds", "one worker", "two", "speed-up"], rows)
