"""Traffic and quality as Horovod workers of one thread are added."""

from itertools import product

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, read_lists, vectors_of
from upl_dist._config import changed
from upl_dist._training.cluster.launch import launch


def measure(bench: Bench) -> None:
    run, rows = bench.yelp(), []
    test = read_lists(bench.data("yelp2018/test_id.txt"))
    for items, workers in [("replicated", 1), *product(("replicated", "sharded"), (2, 4, 8))]:
        config = changed(run.config(), {"train.threads": 1, "train.items": items})
        launch(workers, run, config, run.plan("train", config, workers))
        last = run.completed("train").summary.history[-1]
        judge, vectors = Judge(run), vectors_of(run)
        [overall], (tail, hits) = judge.test(vectors, test), judge.tail(vectors, test)
        if workers == 1:
            first_overall, first_tail = overall, tail
        rows.append(
            [
                f"{workers}, {items}",
                last.rounds,
                f"{last.bytes_per_round / 1e6:.1f}",
                f"{overall:.4f} ({overall / first_overall - 1:+.1%})",
                f"{tail:.4f} ({tail / first_tail - 1:+.1%})",
                f"{hits:,}",
            ]
        )
    header = ["workers", "rounds an epoch", "MB a worker a round"]
    show([*header, "Recall@20, test_id", "weighted to the tail", "its effective hits"], rows)
