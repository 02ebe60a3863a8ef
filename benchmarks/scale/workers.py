"""Traffic and quality as Horovod workers of one thread are added."""

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, read_lists, vectors_of
from upl_dist._config import override
from upl_dist._launching.launch import launch
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run

_GROUP_SIZES = {"replicated": (1, 4), "sharded": (4, 16)}


def measure(bench: Bench) -> None:
    test, rows, alone = read_lists(bench.data("yelp2018/test_id.txt")), [], None
    for items, sizes in _GROUP_SIZES.items():
        run = bench.yelp("upl", items)
        for workers in sizes:
            train(run, workers)
            # At the point that each run chose, the dial would add a noise of its own.
            trade = Judge(run).open_trade(test)(vectors_of(run, debias=1))
            alone = alone or trade
            recall = f"{trade.recall:.4f} ({trade.recall / alone.recall - 1:+.1%})"
            sent = run.completed("train").summary.history[-1].bytes_sent / 1e6
            rows.append([f"{workers}, {items}", f"{sent:.0f}", recall, f"{trade.long_tail:.1%}"])
    show(["workers", "MB sent by each in an epoch", "Recall@20 at debias 1", "long tail"], rows)


def train(run: Run, workers: int) -> None:
    """Every stage after prepare is the workers' own, the relevance model too."""
    config = override(run.config(), {"train.threads": 1})
    with Pipeline(force=True) as pipeline:
        launch(workers, run, config, run.plan("relevance", config))
        pipeline.write_pairs(run, config)
    launch(workers, run, config, run.plan("train", config))
