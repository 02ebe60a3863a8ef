"""Two Horovod workers of one thread each, beside one."""

import numpy as np

from benchmarks.bench import REPEATS, Bench, median_ratio, show
from benchmarks.logs import generated_log
from upl_dist._config import changed
from upl_dist._store.run import Run
from upl_dist._training.cluster.launch import launch

_TEAMS = ((1, "replicated"), (2, "replicated"), (2, "sharded"))


def measure(bench: Bench) -> None:
    skewed = generated_log(bench.work, 1_000_000, 200_000, 5_000_000, skewed=True)
    runs = {
        "Yelp2018": bench.yelp(),
        "1,000,000 × 200,000": bench.large(),
        "the same, with an item that all clicked": bench.with_pairs(
            "hot", skewed, {"method": "bpr"}
        ),
    }
    for name, run in runs.items():
        turns = [[_seconds(run, *team) for team in _TEAMS] for _ in range(REPEATS)]
        alone, *others = zip(*turns, strict=True)
        row = [f"{np.median(alone):.1f} s", *(median_ratio(alone, own) for own in others)]
        show([name, "one worker", "two, replicated", "two, sharded"], [["5 epochs' rounds", *row]])


def _seconds(run: Run, workers: int, items: str) -> float:
    settings = {"threads": 1, "epochs": 5, "patience": 0, "items": items}
    config = changed(run.config(), {f"train.{key}": value for key, value in settings.items()})
    launch(workers, run, config, run.plan("train", config, workers))
    return float(sum(record["seconds"] for record in run.completed("train").summary["history"]))
