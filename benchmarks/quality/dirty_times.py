"""What dirt in the time column costs BPR's lists, with and without prepare's checks."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import faults
from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, vectors_of
from benchmarks.timed_logs import read_timed_log
from upl_dist._config import Config, override

_FAULTS: dict[str, dict[str, faults.Fault]] = {
    "MovieTweetings": {
        "70 rows dated 2099": faults.date_in_2099,
        "6% restamped, any old rows": faults.restamp_old_rows,
        "6% restamped, the oldest": partial(faults.restamp_old_rows, oldest=True),
        "ISO, then 17,000 epoch times": partial(faults.turn_to_epoch, newest=17_000),
    },
    "Online Retail": {"one user's 40 clicks, 700 days late": faults.add_late_user},
    "generated": {"three robots have the last 5%": faults.add_robots},
}


def measure(bench: Bench) -> None:
    rows = []
    for name, by_fault in _FAULTS.items():
        log = _generate_fashions() if name == "generated" else read_timed_log(bench, name)
        cut = len(log) * 97 // 100
        measure_recall = partial(_measure_recall, bench, log[cut:])
        clean = measure_recall(log[:cut], trusts=False)
        for fault, spoil in by_fault.items():
            checked, trusted = (
                measure_recall(spoil(log[:cut]), trusts) for trusts in (False, True)
            )
            rows.append([name, fault, *(f"{recall:.3f}" for recall in (clean, checked, trusted))])
            print(*rows[-1], sep=" | ", flush=True)
    show(["log", "fault", "Recall@20, clean", "with the fault", "and `split.trust_times`"], rows)


def _measure_recall(bench: Bench, future: pd.DataFrame, past: pd.DataFrame, trusts: bool) -> float:
    config = override(Config(), {"method": "bpr", "split.trust_times": trusts})
    run = bench.pipeline.run_all(past, bench.work / "dirty", config)
    return Judge(run).test(vectors_of(run), future.groupby("user")["item"].agg(list).to_dict())[0]


def _generate_fashions(users: int = 2000, items: int = 1000, clicks: int = 30_000) -> pd.DataFrame:
    """Users have tastes, and each item is in fashion for a few of 60 days."""
    rng = np.random.default_rng(0)
    taste = rng.normal(size=(users, 3)) @ rng.normal(size=(3, items))
    user, day = rng.integers(users, size=clicks), np.sort(rng.uniform(0, 60, clicks))
    appeal = taste[user] - np.abs(day[:, None] - rng.uniform(0, 60, items)) / 2
    item = np.argmax(appeal + rng.gumbel(size=appeal.shape), axis=1)
    times = (1_700_000_000 + day * faults.DAY).astype(int)
    return pd.DataFrame({"user": user.astype(str), "item": item.astype(str), "timestamp": times})
