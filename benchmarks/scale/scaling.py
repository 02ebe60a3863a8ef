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
    hot = bench.with_pairs("hot", skewed, {"method": "bpr"})
    rows: list[list[str]] = []
    for name, run in {"Yelp2018": bench.yelp(), "1,000,000 × 200,000": bench.large()}.items():
        teams = [(run, *team) for team in _TEAMS] + [(hot, 2, "sharded")] * bool(rows)
        turns = [[_seconds(*team) for team in teams] for _ in range(REPEATS)]
        alone, replicated, sharded, *with_hot = zip(*turns, strict=True)
        gains = (median_ratio(alone, own) for own in (replicated, sharded))
        rows.append(
            [
                name,
                f"{np.median(alone):.2f}",
                *gains,
                *(median_ratio(own, sharded) for own in with_hot),
            ]
        )
    header = [
        "5 epochs' rounds",
        "one worker: s a million pairs",
        "two, replicated",
        "two, sharded",
    ]
    show([*header, "its time a pair with an item that all clicked"], rows)


def _seconds(run: Run, workers: int, items: str) -> float:
    settings = {"threads": 1, "epochs": 5, "patience": 0, "items": items}
    config = changed(run.config(), {f"train.{key}": value for key, value in settings.items()})
    launch(workers, run, config, run.plan("train", config, workers))
    history = run.completed("train").summary.history
    return float(1e6 * sum(r.seconds or 0 for r in history) / sum(r.pairs for r in history))
