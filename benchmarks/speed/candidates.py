"""The top 100 of every Goodreads user through an index, beside exact search and Spark ALS."""

import re
import shutil
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.recommendation import ALS

from benchmarks.bench import Bench, seconds, show, upl
from upl_dist._config import Config
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._toolchain import count_usable_cores

_K, _RECALL = 100, 0.95
_EXACT_BUCKETS = 2
_ALS_USERS = 8192  # Two of its blocks, so that it has work for both cores.


def measure(bench: Bench) -> None:
    """Exact search and ALS take the same time for every user, and are timed on a sample."""
    log, rows = bench.data("goodreads/shelved.parquet"), []
    for method, dials in (("bpr", [None]), ("upl", [None, 1])):
        run = bench.pipeline.run_all(log, bench.work / f"goodreads-{method}", Config(method=method))
        for debias in dials:
            model = StoredModel(run).with_debias(debias)
            exact, exact_seconds = _search_exactly(model)
            name = f"{method}, debias {model.dial.debias:g}" if model.dial else method
            rows.append([name, "exact", f"{exact_seconds:,.0f}", "1×", "", "", ""])
            for where in ("one process", "Spark"):
                rows.append([name, where, *_race(bench, model, where, exact, exact_seconds)])
                print(*rows[-1], sep=" | ", flush=True)
    als_seconds = _time_spark_als(bench, run)
    speed = f"{exact_seconds / als_seconds:.2f}×"
    rows.append(["Spark ALS", "exact", f"{als_seconds:,.0f}", speed, "", "", ""])
    show(["model", "search", "seconds", "speed", "clusters", "share found", "peak MB"], rows)


def _search_exactly(model: StoredModel) -> tuple[pa.Table, float]:
    """The lists of the last buckets, whose users tune no index, and the seconds for everyone."""
    recommender, tables = Recommender(model, count_usable_cores()), list[pa.Table]()
    buckets = islice(reversed(range(len(model.buckets))), _EXACT_BUCKETS)
    took = seconds(lambda: tables.extend(recommender.recommend_to_buckets(buckets, _K, False)))
    lists = pa.concat_tables(tables).select(["user", "item"])
    return lists, took * sum(model.buckets.users) * _K / len(lists)


def _race(
    bench: Bench, model: StoredModel, where: str, exact: pa.Table, exact_seconds: float
) -> list[str]:
    """The whole command, which has to build its index."""
    shutil.rmtree(Path(model.run.uri, model.summary.folder, "indexes"), ignore_errors=True)
    out = bench.work / ("lists" if where == "Spark" else "lists.parquet")
    options = ["--k", _K, "--recall", _RECALL, "--out", out]
    options += ["--spark"] * (where == "Spark")
    options += ["--debias", model.dial.debias] if model.dial else []
    cost = upl("recommend", model.run, *options)
    users = exact["user"].unique().to_pylist()
    found = pq.read_table(out, columns=["user", "item"], filters=[("user", "in", users)])
    share = len(exact.join(found, ["user", "item"], join_type="left semi")) / len(exact)
    probes = re.search(r"probes (\d+) of the index's (\d+)", cost.stderr)
    return [
        f"{cost.seconds:,.0f}",
        f"{exact_seconds / cost.seconds:.1f}×",
        f"{probes[1]} of {probes[2]}" if probes else "all",
        f"{share:.3f}",
        f"{cost.megabytes:,.0f}",
    ]


def _time_spark_als(bench: Bench, run: Run) -> float:
    """`recommendForUserSubset` is `recommendForAllUsers` on fewer. One sweep gives it factors."""
    clicks = bench.pipeline.spark.read.parquet(run.child("clicks"))
    als = ALS(rank=64, maxIter=1, implicitPrefs=True, userCol="u", itemCol="i", seed=0)
    fitted = als.fit(clicks.selectExpr("u", "i", "1 as rating"))
    lists = fitted.recommendForUserSubset(clicks.select("u").where(f"u < {_ALS_USERS}"), _K)
    took = seconds(lambda: lists.write.parquet(str(bench.work / "als-lists"), mode="overwrite"))
    return took * sum(StoredModel(run).buckets.users) / _ALS_USERS
