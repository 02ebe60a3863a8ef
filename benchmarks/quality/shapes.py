"""The default loss on logs of other shapes, beside the paper's loss and `implicit`'s ALS."""

from collections import defaultdict
from pathlib import Path

import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, Vectors, vectors_of
from benchmarks.peers import popularity, tuned_als
from upl_dist._config import Config, changed
from upl_dist._store.prepared import Prepared

_LOGS = {
    "MovieLens": "logs/movielens-small.csv",
    "Steam": "logs/steam.csv",
    "KuaiRand": "kuairand/train.txt",
    "MovieTweetings": "logs/movietweetings.dat",
    "Book-Crossing": "logs/book-crossing.csv",
}


def measure(bench: Bench) -> None:
    rows = []
    for name, file in _LOGS.items():
        log, test = _split(bench, name, file)
        found: list[Vectors] = []
        for loss in ("logistic", None):
            config = changed(Config(), {"method": "bpr", "train.loss": loss})
            run = bench.pipeline.all_stages(log, bench.work / name, config)
            found.insert(0, vectors_of(run))
            chosen = run.completed("train").summary.objective.loss
        judge, prepared = Judge(run), Prepared(run)
        found += [tuned_als(run), popularity(run)]
        shape = f"{prepared.n_users:,} × {prepared.n_items:,}", f"{prepared.n_clicks:,}"
        recalls = (f"{judge.test(vectors, test)[0]:.3f}" for vectors in found)
        rows.append([name, *shape, chosen.replace("pairwise", "logistic"), *recalls])
    header = ["Recall@20", "users × items", "clicks", "default loss"]
    show([*header, "default", "logistic", "`implicit` ALS", "popularity"], rows)


def _split(bench: Bench, name: str, file: str) -> tuple[Path, dict[str, list[str]]]:
    """Four clicks in five as a log, and the rest by user."""
    settings = {
        "split.validation": 0.2,
        "split.by": "random",
        "seed": 1,
        "input.format": "adjacency",
    }
    if not file.endswith(".txt"):
        del settings["input.format"]
    whole = bench.work / f"{name}-whole"
    run = bench.pipeline.prepare(bench.data(file), whole, changed(Config(), settings))
    clicks = pq.read_table(run.child("clicks")).rename_columns(["user", "item", "test"])
    log, test = bench.work / f"{name}.csv", defaultdict(list)
    csv.write_csv(clicks.filter(~clicks["test"].to_numpy()).drop_columns("test"), log)
    for row in clicks.filter(clicks["test"]).to_pylist():
        test[str(row["user"])].append(str(row["item"]))
    return log, test
