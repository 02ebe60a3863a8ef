"""Returning and new users apart, on the last 5% of MovieLens's 11 million liked films."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.bench import Bench, show
from upl_dist._config import Config
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._evaluation.tables import tabulate_groups

NAME = "MovieLens latest"


def measure(bench: Bench) -> None:
    past, future = split_by_time(bench)
    for method in ("upl", "bpr"):
        run = bench.pipeline.run_all(past, bench.work / f"{NAME}-{method}", Config(method=method))
        header, *rows = tabulate_groups(evaluate(run, run.config(), str(future)))
        show([f"{method}, {header[0]}", *header[1:]], rows)


def split_by_time(bench: Bench) -> tuple[Path, Path]:
    past, future = (bench.work / f"{NAME}-{part}.parquet" for part in ("past", "future"))
    if not future.exists():
        clicks = pq.read_table(bench.data("movielens-latest/liked.parquet"))
        times = clicks["timestamp"].to_numpy()
        is_later = times > np.quantile(times, 0.95)
        pq.write_table(clicks.filter(~is_later), past)
        pq.write_table(clicks.filter(is_later), future)
    return past, future
