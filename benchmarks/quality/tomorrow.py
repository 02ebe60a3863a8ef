"""The last 5% of each log by time, for users seen before, beside what was lately popular."""

from collections import defaultdict
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, Vectors, vectors_of
from benchmarks.peers import popularity, tuned_als
from upl_dist._config import Config, override
from upl_dist._store.prepared import Prepared

LOGS = {
    "MovieTweetings": "logs/movietweetings.dat",
    "Online Retail": "online-retail/year.csv.gz",
    "Complete Journey": "complete-journey/transactions.parquet",
    "MovieLens": "logs/movielens-small.csv",
}
_COLUMNS = {"Complete Journey": {"input.user": "household_id"}}


def measure(bench: Bench) -> None:
    rows = []
    for name in LOGS:
        log, test = past_and_future(bench, name)
        found, chosen = list[Vectors](), ""
        for method in ("upl", "bpr"):
            config = override(Config(), {"method": method})
            run = bench.pipeline.run_all(log, bench.work / f"{name}, by time-{method}", config)
            found.insert(0, vectors_of(run))
        if biases := run.completed("train").summary.terms:
            chosen = f"{biases.popularity:.2g}, {biases.trend:.2g}, {biases.half_life:.3g}"
        found += [tuned_als(run), popularity(run), popularity(run, "recent")]
        judge = Judge(run)
        rows.append(
            [name, *(f"{judge.test(contender, test)[0]:.4f}" for contender in found), chosen]
        )
    peers = ["`implicit` ALS", "popular", "lately popular"]
    show(["Recall@20", "BPR", "UPL", *peers, "BPR's popularity, trend, half-life"], rows)


def past_and_future(bench: Bench, name: str) -> tuple[Path, dict[str, list[str]]]:
    """The earlier clicks as a log, and the last by user. A repeated click has its first time."""
    config = override(Config(), {"split.by": "time", **_COLUMNS.get(name, {})})
    run = bench.pipeline.prepare(bench.data(LOGS[name]), bench.work / f"timed-{name}", config)
    clicks = pq.read_table(run.child("clicks")).rename_columns(["user", "item", "test", "time"])
    clicks = clicks.set_column(1, "item", Prepared(run).read_item_ids().take(clicks["item"]))
    log, test = bench.work / f"past-{name}.parquet", defaultdict(list)
    if not log.exists():
        pq.write_table(clicks.filter(~clicks["test"].to_numpy()).drop_columns("test"), log)
    for row in clicks.filter(clicks["test"]).to_pylist():
        test[str(row["user"])].append(str(row["item"]))
    return log, test
