"""Traffic and quality as Horovod workers of one thread are added."""

import numpy as np

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, read_lists, vectors_of
from upl_dist._config import override
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run
from upl_dist._training.cluster.launch import launch

_TEAMS: dict[str, dict[str, tuple[int, ...]]] = {
    "bpr": {"replicated": (1, 2, 4, 8), "sharded": (2, 4, 8, 16)},
    "upl": {"replicated": (1,), "sharded": (2, 4, 8, 16)},
}


def measure(bench: Bench) -> None:
    test = read_lists(bench.data("yelp2018/test_id.txt"))
    for method, layouts in _TEAMS.items():
        rows, alone = [], None
        for items, group_sizes in layouts.items():
            run = bench.yelp(method, items)
            for workers in group_sizes:
                train(run, workers)
                last, judge, vectors = (
                    run.completed("train").summary.history[-1],
                    Judge(run),
                    vectors_of(run),
                )
                figures = np.array([*judge.test(vectors, test), judge.tail(vectors, test)[0]])
                alone = figures if alone is None else alone
                cells = [
                    f"{figure:.4f} ({figure / first - 1:+.1%})"
                    for figure, first in zip(figures, alone, strict=True)
                ]
                sent = f"{last.bytes_sent / 1e6:.0f}"
                rows.append([f"{workers}, {items}", last.rounds, sent, *cells])
        header = [f"{method}: workers", "rounds an epoch", "MB a worker an epoch"]
        show([*header, "Recall@20, test_id", "weighted to the tail"], rows)


def train(run: Run, workers: int) -> None:
    """Every stage after prepare is the workers' own, the relevance model too."""
    config = override(run.config(), {"train.threads": 1})
    with Pipeline(force=True) as pipeline:
        if config.method == "upl":
            launch(workers, run, config, run.plan("relevance", config))
            pipeline.write_pairs(run, config)
    launch(workers, run, config, run.plan("train", config))
