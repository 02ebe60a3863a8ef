"""Other libraries' recommenders, each with the best of a small grid on a run's held-out clicks."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from implicit.cpu.bpr import BayesianPersonalizedRanking
from pyspark.ml.recommendation import ALS
from threadpoolctl import threadpool_limits

from benchmarks.bench import Bench, click_matrix, seconds
from benchmarks.judging import Judge, Vectors
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run


class Fit(NamedTuple):
    settings: dict[str, float]
    seconds: float
    vectors: Vectors

    @property
    def label(self) -> str:
        return ", ".join(f"{key} {value:g}" for key, value in self.settings.items())


def best_of(judge: Judge, fit: Callable[..., Fit], grid: Iterable[dict[str, float]]) -> Fit:
    return max((fit(**settings) for settings in grid), key=lambda f: judge.validation(f.vectors))


ALS_GRID: list[dict[str, float]] = [
    {"alpha": alpha, "regularization": penalty}
    for alpha in (3, 10, 30)
    for penalty in (1, 30, 100, 300)
]
BPR_GRID: list[dict[str, float]] = [
    {"learning_rate": 0.05, "regularization": penalty} for penalty in (0.001, 0.003, 0.01)
]
SPARK_GRID: list[dict[str, float]] = [
    {"alpha": alpha, "regParam": penalty} for alpha, penalty in ((10, 0.1), (30, 0.1), (30, 0.5))
]
_GAIN = 1.01
"""A step that gains less is within the noise of the held-out clicks."""


def _implicit(kind: Any, run: Run, *, everything: Any = False, **settings: float) -> Fit:
    matrix = click_matrix(run) + click_matrix(run, True) if everything else click_matrix(run)
    with threadpool_limits(1, "blas"):
        peer = kind(64, random_state=0, **settings)
        took = seconds(partial(peer.fit, matrix, show_progress=False))
    return Fit(settings, took, (peer.user_factors, peer.item_factors))


implicit_als = partial(_implicit, AlternatingLeastSquares)
implicit_bpr = partial(_implicit, BayesianPersonalizedRanking)


def spark_als(bench: Bench, run: Run, *, everything: Any = False, **settings: Any) -> Fit:
    spark, prepared = bench.pipeline.spark, Prepared(run)
    clicks = spark.read.parquet(run.child("clicks"))
    clicks = clicks if everything else clicks.where("not validation")
    als = ALS(rank=64, maxIter=15, implicitPrefs=True, userCol="u", itemCol="i", seed=0, **settings)
    spark.sparkContext.setCheckpointDir(str(bench.work / "als"))
    fitted: list[Any] = []
    took = seconds(lambda: fitted.append(als.fit(clicks.selectExpr("u", "i", "1 as rating"))))
    users, items = fitted[0].userFactors, fitted[0].itemFactors
    return Fit(settings, took, (_dense(users, prepared.n_users), _dense(items, prepared.n_items)))


def tuned_als(run: Run) -> Vectors:
    """Like ours, it is tuned on the held-out clicks and then learns from them too."""
    best = best_of(Judge(run), partial(implicit_als, run), ALS_GRID)
    return implicit_als(run, everything=True, **best.settings).vectors


def climb_als(bench: Bench, name: str, run: Run) -> dict[str, float]:
    """Settings that no step by a factor of 3 improves, for a log on which a grid takes too long."""
    judge = Judge(run)

    def score(settings: dict[str, float]) -> float:
        label = f"{name}, ALS with " + " and ".join(f"{value:g}" for value in settings.values())
        return float(
            bench.once(label, lambda: judge.validation(implicit_als(run, **settings).vectors))
        )

    best, settled = {"alpha": 27.0, "regularization": 81.0}, False
    while not settled:
        settled = True
        for setting, factor in product(list(best), (3, 1 / 3)):
            while score(step := {**best, setting: best[setting] * factor}) > _GAIN * score(best):
                best, settled = step, False
    return best


def fit_once(bench: Bench, name: str, fit: Callable[[], Fit]) -> Fit:
    """The vectors are kept with the result."""
    path = bench.work / f"{name}.npz"

    def fit_and_save() -> tuple[dict[str, float], float]:
        settings, took, (users, items) = fit()
        np.savez(path, users=users, items=items)
        return settings, took

    settings, took = bench.once(name, fit_and_save)
    with np.load(path) as saved:
        return Fit(settings, took, (saved["users"], saved["items"]))


def popularity(run: Run, column: str = "count") -> Vectors:
    """By all the clicks that the run's model knows. `recent` gives what is lately popular."""
    model = StoredModel(run)
    users = np.ones((sum(model.buckets.users), 1), np.float32)
    return users, to_numpy(model.items[column])[:, None].astype(np.float32)


def _dense(factors: Any, rows: int) -> Array:
    table, dense = factors.toArrow(), np.zeros((rows, 64), np.float32)
    dense[table["id"].to_numpy()] = (
        table["features"].combine_chunks().flatten().to_numpy().reshape(-1, 64)
    )
    return dense
