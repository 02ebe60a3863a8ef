"""Two Horovod workers of one thread each, beside one."""

import numpy as np

from benchmarks.bench import REPEATS, Bench, median_ratio, show
from upl_dist._config import changed
from upl_dist._training.cluster.launch import launch


def measure(bench: Bench) -> None:
    run, speeds = bench.yelp(), {}
    settings = {"train.threads": 1, "train.epochs": REPEATS + 1, "train.patience": 0}
    config = changed(run.config(), settings)
    for workers in (1, 2):
        launch(workers, run, config, run.plan("train", config, workers))
        history = run.completed("train").summary["history"][1:]  # The first has shorter rounds.
        speeds[workers] = [record["pairs_per_second"] for record in history]
    rows = [
        [workers, f"{np.median(own) / 1e6:.1f}", median_ratio(own, speeds[1])]
        for workers, own in speeds.items()
    ]
    show(["workers on Yelp2018", "million pairs a second", "ratio"], rows)
