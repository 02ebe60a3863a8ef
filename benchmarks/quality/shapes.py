"""The default loss on logs of other shapes, beside the paper's loss and `implicit`'s ALS."""

from collections import defaultdict
from pathlib import Path

import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, Vectors, vectors_of
from benchmarks.peers import popularity, tuned_als
from upl_dist._config import Config, override
from upl_dist._store.prepared import Prepared

LOGS = {
    "MovieLens": "logs/movielens-small.csv",
    "Steam": "logs/steam.csv",
    "KuaiRand": "kuairand/train.txt",
    "MovieTweetings": "logs/movietweetings.dat",
    "Book-Crossing": "logs/book-crossing.csv",
}


def measure(bench: Bench) -> None:
    rows = []
    for name in LOGS:
        log, test = split_at_random(bench, name)
        found: list[Vectors] = []
        for loss in ("logistic", None):
            config = override(Config(), {"method": "bpr", "train.loss": loss})
            run = bench.pipeline.run_all(log, bench.work / f"{name}-bpr", config)
            found.insert(0, vectors_of(run))
            chosen = run.completed("train").summary.objective.loss
        judge, prepared = Judge(run), Prepared(run)
        found += [tuned_als(run), popularity(run)]
        shape = f"{prepared.n_users:,} × {prepared.n_items:,}", f"{prepared.n_clicks:,}"
        recalls = (f"{judge.test(vectors, test)[0]:.3f}" for vectors in found)
        rows.append([name, *shape, chosen.replace("pairwise", "logistic"), *recalls])
    header = ["Recall@20", "users × items", "clicks", "default loss"]
    show([*header, "default", "logistic", "`implicit` ALS", "popularity"], rows)


def split_at_random(bench: Bench, name: str) -> tuple[Path, dict[str, list[str]]]:
    """Four clicks in five as a log, and the rest by user."""
    file = LOGS[name]
    settings = {
        "split.validation": 0.2,
        "split.by": "random",
        "seed": 1,
        "input.format": "adjacency",
    }
    if not file.endswith(".txt"):
        del settings["input.format"]
    whole = bench.work / f"{name}-whole"
    run = bench.pipeline.prepare(bench.data(file), whole, override(Config(), settings))
    clicks = pq.read_table(run.child("clicks")).rename_columns(["user", "item", "test"])
    log, test = bench.work / f"{name}.csv", defaultdict(list)
    if not log.exists():
        csv.write_csv(clicks.filter(~clicks["test"].to_numpy()).drop_columns("test"), log)
    for row in clicks.filter(clicks["test"]).to_pylist():
        test[str(row["user"])].append(str(row["item"]))
    return log, test
