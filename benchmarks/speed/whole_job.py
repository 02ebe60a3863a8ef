"""Time and quality from log to model on Yelp2018, beside Spark's ALS and `implicit`."""

import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.bench import REPEATS, Bench, median_ratio, show, upl
from benchmarks.judging import Judge, read_lists, vectors_of
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run


def measure(bench: Bench) -> None:
    tests = [read_lists(bench.data(f"yelp2018/test_{part}.txt")) for part in ("id", "ood")]
    run = bench.yelp()
    with Pipeline() as pipeline:
        pipeline.fit("train", run, run.config())
    judge = Judge(run)
    spark = peers.best_of(judge, partial(peers.spark_als, bench, run), peers.SPARK_GRID)
    als = peers.best_of(judge, partial(peers.implicit_als, run), peers.ALS_GRID)
    bpr = peers.best_of(judge, partial(peers.implicit_bpr, run), peers.BPR_GRID)
    jobs: dict[str, Callable[[], peers.Fit]] = {
        "`upl run`, UPL": partial(_whole_run, bench, "upl"),
        "`upl run`, BPR": partial(_whole_run, bench, "bpr"),
        "Spark ALS": partial(peers.spark_als, bench, run, everything=True, **spark.settings),
        "`implicit` ALS": partial(peers.implicit_als, run, everything=True, **als.settings),
        "`implicit` BPR": partial(peers.implicit_bpr, run, everything=True, **bpr.settings),
    }
    # Alternating, so that a machine whose speed drifts treats all alike.
    repeats = [{name: job() for name, job in jobs.items()} for _ in range(REPEATS)]
    took = {name: [repeat[name].seconds for repeat in repeats] for name in jobs}
    rows = [
        [name, fit.label, f"{np.median(took[name]):.0f}"]
        + [median_ratio(took[name], took["Spark ALS"])]
        + [f"{recall:.4f}" for recall in judge.test(fit.vectors, *tests)]
        for name, fit in repeats[-1].items()
    ]
    header = ["Yelp2018", "settings", "seconds", "of Spark ALS's", "Recall@20, test_id", "test_ood"]
    show(header, rows)
    last = Run.open(bench.work / "whole-upl")
    stages: list[Any] = ["prepare", "relevance", "pairs", "train"]
    show(["UPL's stage", "s"], [[s, f"{last.completed(s).seconds:.0f}"] for s in stages])


def _whole_run(bench: Bench, method: str) -> peers.Fit:
    out, settings = bench.work / f"whole-{method}", {"input.format": "adjacency", "method": method}
    shutil.rmtree(out, ignore_errors=True)
    log = bench.data("yelp2018/train.txt")
    cost = upl("run", log, "--out", out, settings=settings, memory=False)
    return peers.Fit(seconds=cost.seconds, vectors=vectors_of(Run.open(out)), settings={})
