"""Time and quality from log to model on Yelp2018, beside Spark's ALS and `implicit`."""

import shutil
from functools import partial
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.bench import REPEATS, Bench, median_ratio, seconds, show, upl
from benchmarks.judging import Judge, Vectors, read_lists, vectors_of
from upl_dist._config import changed
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run


def measure(bench: Bench) -> None:
    tests = [read_lists(bench.data(f"yelp2018/test_{part}.txt")) for part in ("id", "ood")]
    found: dict[str, tuple[float, Vectors]] = {}
    for method in ("upl", "bpr"):
        out, settings = bench.work / "whole", {"input.format": "adjacency", "method": method}
        took = []
        for _ in range(REPEATS):
            shutil.rmtree(out, ignore_errors=True)
            log = bench.data("yelp2018/train.txt")
            took.append(upl("run", log, "--out", out, settings=settings).seconds)
        run = Run.open(out)
        found[f"`upl run`, {method.upper()}"] = float(np.median(took)), vectors_of(run)
        if method == "upl":
            stages: list[Any] = ["prepare", "relevance", "pairs", "train"]
            show(["UPL's stage", "s"], [[s, f"{run.completed(s).seconds:.0f}"] for s in stages])

    judge = Judge(run)
    spark = peers.best_of(judge, partial(peers.spark_als, bench, run), peers.SPARK_GRID)
    als = peers.best_of(judge, partial(peers.implicit_als, run), peers.ALS_GRID)
    bpr = peers.best_of(judge, partial(peers.implicit_bpr, run), peers.BPR_GRID)
    for name, fit in {"Spark ALS": spark, "`implicit` ALS": als, "`implicit` BPR": bpr}.items():
        found[f"{name} ({fit.label})"] = fit.seconds, fit.vectors
    rows = [
        [name, f"{took:.0f}", f"{took / spark.seconds:.2f}×"]
        + [f"{recall:.4f}" for recall in judge.test(vectors, *tests)]
        for name, (took, vectors) in found.items()
    ]
    show(["Yelp2018", "seconds", "of Spark ALS's", "Recall@20, test_id", "test_ood"], rows)
    _race(run, judge, als, tests[0])


def _race(run: Run, judge: Judge, als: peers.Fit, test: dict[str, list[str]]) -> None:
    """The whole train stage, with the fewest epochs that match ALS on the held-out clicks."""
    with Pipeline(force=True) as pipeline:
        for epochs in range(1, 8):
            config = changed(run.config(), {"train.epochs": epochs})
            train = partial(pipeline.fit, "train", run, config)
            train()
            if judge.validation(vectors_of(run)) >= judge.validation(als.vectors):
                break
        turns = [
            (seconds(train), peers.implicit_als(run, **als.settings).seconds)
            for _ in range(REPEATS)
        ]
    ours, theirs = zip(*turns, strict=True)
    row = [epochs, f"{np.median(ours):.1f}", median_ratio(ours, theirs)]
    show(
        ["BPR's epochs", "seconds", "of `implicit` ALS's", "Recall@20, test_id"],
        [[*row, f"{judge.test(vectors_of(run), test)[0]:.4f}"]],
    )
