"""The pairs job with γ, beside plain Spark SQL without it."""

import numpy as np
from pyspark.sql import functions as F

from benchmarks.bench import REPEATS, Bench, median_ratio, seconds, show
from upl_dist._config import override
from upl_dist._spark.pairs.stage import plan_pairs, write_pairs
from upl_dist._store.prepared import Prepared

_NEGATIVES = 20


def measure(bench: Bench) -> None:
    run, spark = bench.yelp("upl"), bench.pipeline.spark
    config, n_items = override(run.config(), {"pairs.negatives": _NEGATIVES}), Prepared(run).n_items

    def ours() -> None:
        write_pairs(spark, run, config, plan_pairs(run, config))

    def theirs() -> None:
        clicks = spark.read.parquet(run.child("clicks")).where("not validation").select("u", "i")
        theta = spark.read.parquet(run.child("items")).select(F.col("index").alias("i"), "theta")
        drawn = clicks.withColumn("draw", F.explode(F.sequence(F.lit(1), F.lit(_NEGATIVES))))
        drawn = drawn.withColumn("j", (F.rand(0) * n_items).cast("int"))
        pairs = drawn.join(clicks.withColumnRenamed("i", "j"), ["u", "j"], "left_anti").join(
            theta, "i"
        )
        pairs = pairs.select("u", "i", "j", (1 / F.col("theta")).cast("float").alias("weight"))
        pairs.orderBy(F.rand(1)).write.parquet(str(bench.work / "sql-pairs"), mode="overwrite")

    ours()
    our_seconds, peer = zip(
        *((seconds(ours), seconds(theirs)) for _ in range(REPEATS)), strict=True
    )
    millions = run.completed("pairs").summary.pairs / 1e6
    show(
        [f"{millions:.1f} million pairs of Yelp2018", "million pairs a second", "ratio"],
        [
            [
                "pairs job, with γ",
                f"{millions / np.median(our_seconds):.2f}",
                median_ratio(peer, our_seconds),
            ],
            ["Spark SQL, without γ", f"{millions / np.median(peer):.2f}", ""],
        ],
    )
