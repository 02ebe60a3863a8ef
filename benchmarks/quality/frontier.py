"""UPL along its dial, beside BPR with as much log θ taken off as gives the same long tail."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, Test, Trade, Vectors, read_lists, vectors_of
from benchmarks.quality import shapes, tomorrow
from benchmarks.quality.withheld import withheld
from upl_dist._config import Config, override
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

_MOST_STRENGTH, _HALVINGS = 32, 11
_ADJACENCY = {"yelp2018": "test_id", "lightgcn-yelp2018": "test"}
"""The data sets that list each user's items, and their tests."""


def measure(bench: Bench) -> None:
    header = ["Recall@20 (long tail)", "BPR", "UPL at 0", "its debias", "UPL as served"]
    header += ["BPR − log θ", "UPL at 1", "BPR − log θ"]
    rows = []
    for name, log, test in _open_logs(bench):
        config = override(Config(), {"input.format": "adjacency"} if name in _ADJACENCY else {})
        upl, bpr = (
            bench.pipeline.run_all(
                log, bench.work / f"{name}-{method}", override(config, {"method": method})
            )
            for method in ("upl", "bpr")
        )
        measure_trade, take_off = Judge(upl).open_trade(test), open_shifted_bpr(bpr)
        clicks, served, relevance = (measure_trade(vectors_of(upl, debias=d)) for d in (0, None, 1))
        dial = StoredModel(upl).dial
        rows.append([name, measure_trade(take_off(0)), clicks, f"{dial.debias if dial else 1:g}"])
        for point in (served, relevance):
            strength = match_long_tail(take_off, measure_trade, point.long_tail)
            rows[-1] += [point, measure_trade(take_off(strength))]
        print(*rows[-1], sep=" | ", flush=True)
    show(header, rows)


def _open_logs(bench: Bench) -> Iterator[tuple[str, str | Path, Test]]:
    for name in tomorrow.LOGS:
        yield f"{name}, by time", *tomorrow.past_and_future(bench, name)
    for name in shapes.LOGS:
        yield name, *shapes.split_at_random(bench, name)
    for name in ("amazon-beauty", "citeulike-a"):
        data = withheld(bench, name)
        yield name, data.log, data.known
    for name, test in _ADJACENCY.items():
        yield name, bench.data(f"{name}/train.txt"), read_lists(bench.data(f"{name}/{test}.txt"))


def open_shifted_bpr(run: Run) -> Callable[[float], Vectors]:
    """BPR's vectors with so many times log θ taken off its scores."""
    (users, items), theta = vectors_of(run), to_numpy(StoredModel(run).items["theta"])
    log_theta = np.log(np.maximum(theta, theta[theta > 0].min()))
    items = np.c_[items, log_theta].astype("f")
    return lambda strength: (np.pad(users, ((0, 0), (0, 1)), constant_values=-strength), items)


def match_long_tail(
    take_off: Callable[[float], Vectors],
    measure_trade: Callable[[Vectors], Trade],
    long_tail: float,
) -> float:
    """The strength, by bisection. Where BPR has more of the tail as it is, log θ is added."""
    low, high = -_MOST_STRENGTH / 8, float(_MOST_STRENGTH)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        found = measure_trade(take_off(middle))
        low, high = (middle, high) if found.long_tail < long_tail else (low, middle)
    return middle
