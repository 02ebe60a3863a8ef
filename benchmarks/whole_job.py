"""Time and quality from log to model on Yelp2018, beside Spark's ALS and `implicit`."""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from implicit.cpu.bpr import BayesianPersonalizedRanking
from pyspark.ml.recommendation import ALS
from threadpoolctl import threadpool_limits

from benchmarks.bench import Bench, click_matrix, seconds, show, upl
from upl_dist._method import Array
from upl_dist._serving.lookup import find_users
from upl_dist._serving.top_k import Search
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run

_JOBS: dict[str, dict[str, Any]] = {
    "`upl run`, BPR, 2 epochs": {"method": "bpr", "train.epochs": 2},
    "`upl run`, BPR": {"method": "bpr"},
    "`upl run`, UPL": {"method": "upl"},
}


class _Judge:
    """Scores anyone's vectors, given in the order of the run's indices, in one way."""

    def __init__(self, bench: Bench, run: Run) -> None:
        prepared = Prepared(run)
        self.ids = [
            u for b in range(len(prepared.buckets)) for u in prepared.user_ids(b).to_pylist()
        ]
        self._seen = find_users(StoredModel(run), self.ids).seen
        self._items = prepared.items["id"].to_pylist()
        files = (Path(bench.data(f"yelp2018/test_{part}.txt")) for part in ("id", "ood"))
        self._tests = [{u: set(rest) for u, *rest in map(str.split, f.open())} for f in files]

    def __call__(self, users: Array, items: Array) -> list[str]:
        top = Search(items).top(users, 20, self._seen, threads=2).item.reshape(-1, 20)
        lists = {u: {self._items[i] for i in row} for u, row in zip(self.ids, top, strict=True)}
        recalls = (
            [len(lists[u] & own) / len(own) for u, own in t.items() if own] for t in self._tests
        )
        return [f"{np.mean(recall):.4f}" for recall in recalls]


def measure(bench: Bench) -> None:
    out, rows = bench.work / "whole", []
    for name, settings in _JOBS.items():
        shutil.rmtree(out, ignore_errors=True)
        settings = {"input.format": "adjacency", **settings}
        cost = upl("run", bench.data("yelp2018/train.txt"), "--out", out, settings=settings)
        run = Run.open(out)
        model, judge = StoredModel(run), _Judge(bench, run)
        vectors = find_users(model, judge.ids).vectors, to_numpy(model.items["vector"])
        rows.append([name, f"{cost.seconds:.0f}", *judge(*vectors)])
    stages: list[Any] = ["prepare", "relevance", "pairs", "train"]
    show(["UPL's stage", "seconds"], [[s, f"{run.completed(s).seconds:.0f}"] for s in stages])

    spark = bench.pipeline.spark
    clicks = spark.read.parquet(run.child("clicks")).where("not validation")
    als = ALS(rank=64, maxIter=15, implicitPrefs=True, alpha=10, userCol="u", itemCol="i", seed=0)
    spark.sparkContext.setCheckpointDir(str(bench.work / "als"))
    fitted: list[Any] = []
    took = seconds(lambda: fitted.append(als.fit(clicks.selectExpr("u", "i", "1 as rating"))))
    sides = (fitted[0].userFactors, len(judge.ids)), (fitted[0].itemFactors, len(model.items))
    rows.append(["Spark ALS, 15 sweeps", f"{took:.0f}", *judge(*(_dense(*side) for side in sides))])

    matrix = click_matrix(run)
    with threadpool_limits(1, "blas"):
        peers = {
            "`implicit` ALS, 15 sweeps": AlternatingLeastSquares(64, alpha=10, random_state=0),
            "`implicit` BPR, 100 sweeps": BayesianPersonalizedRanking(64, 0.05, random_state=0),
        }
        for name, peer in peers.items():
            took = seconds(partial(peer.fit, matrix, show_progress=False))
            rows.append([name, f"{took:.0f}", *judge(peer.user_factors, peer.item_factors)])
    show(["Yelp2018", "seconds", "Recall@20, test_id", "Recall@20, test_ood"], rows)


def _dense(factors: Any, rows: int) -> Array:
    table, dense = factors.toArrow(), np.zeros((rows, 64), np.float32)
    dense[table["id"].to_numpy()] = table["features"].to_pylist()
    return dense
