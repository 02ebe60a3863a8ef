"""Users who come after training: folded in, or added by a warm start."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, show
from upl_dist import load
from upl_dist._config import Config, override
from upl_dist._experiments.protocols import Protocol, Ratings, read_ratings
from upl_dist._method import Array
from upl_dist._method.metrics import compute_paper_metrics
from upl_dist._store.run import Run

_CONFIG = override(Config(), {"train.threads": 1})


def write_clicks(bench: Bench, name: str, ratings: Ratings, chosen: Array) -> Path:
    path = bench.work / f"{name}.csv"
    np.savetxt(path, np.column_stack(ratings[:2])[chosen], "%d", ",")
    return path


def measure(bench: Bench) -> None:
    train, test = (
        read_ratings("yahoo", bench.data("yahoo-r3"), part) for part in ("train", "test")
    )
    clicked = Protocol("defaults", "yahoo").clicks(train, 0)
    everyone = write_clicks(bench, "everyone", train, clicked)
    cold = bench.pipeline.run_all(everyone, bench.work / "everyone", _CONFIG)
    _fold_in(bench, cold, train, test, clicked)

    # Yesterday lacks 3% of the users, 3% of the items, and enough other clicks to make 10%.
    earlier = clicked & (train.user % 33 > 0) & (train.item % 33 > 0)
    earlier &= np.random.default_rng(0).random(len(earlier)) < clicked.sum() / 1.1 / earlier.sum()
    log = write_clicks(bench, "yesterday", train, earlier)
    yesterday = bench.pipeline.run_all(log, bench.work / "yesterday", _CONFIG)
    config = override(_CONFIG, {"train.warm_start": yesterday.uri})
    _warm_start(cold, bench.pipeline.run_all(everyone, bench.work / "warm", config))


def _fold_in(bench: Bench, trained: Run, train: Ratings, test: Ratings, clicked: Array) -> None:
    """Each half of the test users is left out in turn."""
    scores = {name: np.zeros(len(test.user)) for name in ("trained", "folded in", "fallback")}
    for half in (0, 1):
        left_out = np.isin(train.user, test.user[test.user % 2 == half])
        log = write_clicks(bench, "others", train, clicked & ~left_out)
        without = bench.pipeline.run_all(log, bench.work / "others", _CONFIG)
        history = defaultdict(list)
        for user, item in np.column_stack(train[:2])[clicked & left_out].tolist():
            history[user].append(item)
        rows = np.flatnonzero(test.user % 2 == half)
        users = np.unique(test.user[rows])
        sources = {
            "trained": (trained, None),
            "folded in": (without, history),
            "fallback": (without, None),
        }
        for name, (run, clicks) in sources.items():
            lists = load(run.uri).recommend(users, 10**6, keep_seen=True, history=clicks)
            dense = np.full((test.user.max() + 1, test.item.max() + 1), -np.inf)
            cells = tuple(lists[side].cast("int64").to_numpy() for side in ("user", "item"))
            dense[cells] = lists["score"].to_numpy()
            scores[name][rows] = dense[test.user[rows], test.item[rows]]
    dcg = {
        k: compute_paper_metrics(test.user, score, test.stars == 5)["dcg@5"].mean()
        for k, score in scores.items()
    }
    table = [[name, f"{value:.4f}", f"{value / dcg['trained']:.1%}"] for name, value in dcg.items()]
    show(["Yahoo! R3's test users", "DCG@5", "of trained"], table)


def _warm_start(cold: Run, warm: Run) -> None:
    rows = []
    for stage in ("relevance", "train"):
        slow, fast = (
            [r.validation or 0 for r in run.completed(stage).summary.history]
            for run in (cold, warm)
        )
        reached = next((n for n, score in enumerate(fast, 1) if score >= max(slow)), "never")
        rows.append(
            [stage, f"{max(slow):.4f}", 1 + int(np.argmax(slow)), reached, f"{max(fast):.4f}"]
        )
    show(
        [
            "stage",
            "cold start's best",
            "its epoch",
            "warm start's epoch to reach it",
            "warm start's best",
        ],
        rows,
    )
