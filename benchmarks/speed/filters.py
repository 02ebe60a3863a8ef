"""One user's list with a filter, beside one without, at a million items."""

from functools import partial

import numpy as np
import psutil

from benchmarks.bench import Bench, median_ratio, seconds, show, upl
from upl_dist import load

_ITEMS, _CALLS = 1_010_000, 40


def measure(bench: Bench) -> None:
    run, rng, rows = bench.catalogue(_ITEMS, 2_000_000), np.random.default_rng(0), []
    upl("train", run)
    plain, process = partial(load(run.uri).recommend, "0", 20), psutil.Process()
    for name in ("deny", "allow"):
        for count in (10, 1000, 10_000, 100_000):
            ids = list(map(str, rng.choice(_ITEMS, count, replace=False)))
            filtered = partial(plain, deny=ids) if name == "deny" else partial(plain, allow=ids)
            filtered()
            before = process.memory_info().rss
            repeats = [(seconds(filtered), seconds(plain)) for _ in range(_CALLS)]
            grown = (process.memory_info().rss - before) / 2**20
            ours, base = zip(*repeats, strict=True)
            cells = f"{1000 * np.median(base):.0f}", median_ratio(ours, base), f"{grown:+.0f}"
            rows.append([f"{name}, {count:,} ids", *cells])
    show(["filter", "ms without", "time with it", f"MB after {_CALLS} calls"], rows)
