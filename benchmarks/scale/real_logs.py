"""Default UPL and BPR on two real logs of 11 million clicks, beside ALS and popularity."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks import peers
from benchmarks.bench import Bench, Cost, show
from benchmarks.judging import Judge, Test, Vectors, read_test, vectors_of
from benchmarks.quality import frontier, newcomers
from benchmarks.stages import list_commands, time_commands
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

_HEAP = "4g"
_TESTED_USERS, _TESTED_ROWS = 1 / 12, 1 / 10
_MOST_SPARK_ALPHA = 30
_MATCHING_USERS = 2000
"""Enough to tell what share of the lists is on the long tail."""


def measure(bench: Bench) -> None:
    measure_log(bench, "goodreads", *split_goodreads(bench))
    measure_log(bench, newcomers.NAME, *newcomers.split_by_time(bench))


def measure_log(bench: Bench, name: str, past: Path, future: Path) -> None:
    costs, runs = {}, {}
    for method in ("bpr", "upl"):
        for workers in (1, 2):
            job = f"{method.upper()}, {workers} worker{'s' * (workers > 1)}"
            folder = bench.work / f"{name}-{method}-{workers}"
            commands = list_commands(past, folder, method, workers)
            costs[job] = time_commands(bench, f"{name}, {job}", commands, _HEAP)
            runs[job] = Run.open(folder)
    fits = _fit_peers(bench, name, runs["BPR, 1 worker"])
    _show_costs(name, costs, fits)
    _show_quality(bench, name, runs, fits, read_test(future))


def split_goodreads(bench: Bench) -> tuple[Path, Path]:
    """The test has a tenth of the rows of a twelfth of the users, as exact lists are dear."""
    past, future = (bench.work / f"goodreads-{part}.parquet" for part in ("past", "future"))
    if not future.exists():
        clicks = pq.read_table(bench.data("goodreads/shelved.parquet"))
        rng, user = np.random.default_rng(0), clicks["user"].to_numpy()
        is_tested = (rng.random(user.max() + 1) < _TESTED_USERS)[user]
        in_test = is_tested & (rng.random(len(user)) < _TESTED_ROWS)
        pq.write_table(clicks.filter(~in_test), past)
        pq.write_table(clicks.filter(in_test), future)
    return past, future


def _fit_peers(bench: Bench, name: str, run: Run) -> dict[str, peers.Fit]:
    """Both learn from the held-out clicks too. Spark's fit takes too long to tune.

    It takes the other's alpha, up to the largest that suits its usual regularisation.
    """
    settings = peers.climb_als(bench, name, run)
    alpha = min(settings["alpha"], _MOST_SPARK_ALPHA)
    fits = {
        "`implicit` ALS": partial(peers.implicit_als, run, everything=True, **settings),
        "Spark ALS": partial(peers.spark_als, bench, run, everything=True, alpha=alpha),
    }
    return {peer: peers.fit_once(bench, f"{name}, {peer}", fit) for peer, fit in fits.items()}


def _show_costs(name: str, costs: dict[str, dict[str, Cost]], fits: dict[str, peers.Fit]) -> None:
    stages = list(costs["UPL, 1 worker"])
    totals = {job: sum(cost.seconds for cost in costs[job].values()) for job in costs}
    totals |= {peer: fit.seconds for peer, fit in fits.items()}
    rows = []
    for job, total in totals.items():
        cells = [costs.get(job, {}).get(stage, "") for stage in stages]
        rows.append([job, *cells, f"{total:,.0f} s", f"{total / totals['Spark ALS']:.2f}×"])
    show([name, *stages, "in all", "of Spark ALS's fit"], rows)


def _show_quality(
    bench: Bench, name: str, runs: dict[str, Run], fits: dict[str, peers.Fit], test: Test
) -> None:
    measure_trade = Judge(runs["BPR, 1 worker"]).open_trade(test)

    def format_row(make_vectors: Callable[[], Vectors]) -> list[str]:
        trade = measure_trade(make_vectors())
        shares = f"{trade.long_tail:.1%}", f"{trade.coverage:.1%}"
        return [f"{trade.recall:.4f} ± {trade.margin:.4f}", *shares, f"{trade.tail_recall:.4f}"]

    rows = [
        [model, *bench.once(f"{name}, lists of {model}", partial(format_row, make_vectors))]
        for model, make_vectors in _list_models(runs, fits, test)
    ]
    show([name, "Recall@20", "long tail", "coverage", "recall in the long tail"], rows)


def _list_models(
    runs: dict[str, Run], fits: dict[str, peers.Fit], test: Test
) -> Iterator[tuple[str, Callable[[], Vectors]]]:
    for job, run in runs.items():
        dial = StoredModel(run).dial
        yield job + (f", debias {dial.debias:g}" if dial else ""), partial(vectors_of, run)
    upl, bpr = runs["UPL, 1 worker"], runs["BPR, 1 worker"]
    for debias in (0, 1):
        yield f"UPL at debias {debias}", partial(vectors_of, upl, debias=debias)
    yield "BPR − log θ, with that long tail", partial(_match_bpr, upl, bpr, test)
    for peer, fit in fits.items():
        yield f"{peer}, {fit.label}", partial(getattr, fit, "vectors")
    yield "most popular", partial(peers.popularity, bpr)
    if "recent" in StoredModel(bpr).items.column_names:
        yield "lately popular", partial(peers.popularity, bpr, "recent")


def _match_bpr(upl: Run, bpr: Run, test: Test) -> Vectors:
    """BPR with as much log θ taken off as gives it the long tail of UPL at debias 1."""
    some = {user: test[user] for user in list(test)[:: 1 + len(test) // _MATCHING_USERS]}
    measure_trade, take_off = Judge(bpr).open_trade(some), frontier.open_shifted_bpr(bpr)
    long_tail = measure_trade(vectors_of(upl, debias=1)).long_tail
    return take_off(frontier.match_long_tail(take_off, measure_trade, long_tail))
