"""Real catalogues, on the last 5% of a log by time."""

from typing import Any

import numpy as np

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, vectors_of
from benchmarks.quality.tomorrow import past_and_future
from upl_dist._config import Config, override
from upl_dist._serving.lists.recommender import find_new_items
from upl_dist._store.model import StoredModel

_CATALOGUES = {
    "MovieTweetings": "logs/movietweetings-movies.dat",
    "Online Retail": "online-retail/year.csv.gz",
    "Complete Journey": "complete-journey/products.parquet",
}
# That shop's log is its own catalogue, and only an item's description is known beforehand.
_SALES = ["Quantity", "InvoiceDate", "CustomerID"]
_SEEDS = range(3)


def measure(bench: Bench) -> None:
    rows = []
    for name in _CATALOGUES:
        *recalls, new, lists, clicks = np.array([_by_time(bench, name, s) for s in _SEEDS]).T
        spreads = [f"{by_seed.mean():.4f} ± {by_seed.std(ddof=1):.4f}" for by_seed in recalls]
        rows.append([name, *spreads, f"{new[0]:,.0f}", f"{lists.mean():.1%}", f"{clicks[0]:.1%}"])
    header = ["BPR, Recall@20", "alone", "with features", "its new items denied", "new items"]
    show([*header, "their share of the lists", "of the clicks"], rows)


def _by_time(bench: Bench, name: str, seed: int) -> list[float]:
    (log, test), found = past_and_future(bench, name), []
    features: dict[str, Any] = {"features.items": bench.data(_CATALOGUES[name])}
    features["features.ignore"] = _SALES if name == "Online Retail" else None
    for changes, folder in (({}, "past"), (features, "described")):
        config = override(Config(), {"method": "bpr", "seed": seed, **changes})
        run = bench.pipeline.run_all(log, bench.work / f"{folder}-{name}", config)
        judge, vectors = Judge(run), vectors_of(run)
        found += judge.test(vectors, test)
    is_new = find_new_items(StoredModel(run))
    denied = judge.among(vectors, test, ~is_new)
    return [*found, denied, is_new.sum(), *judge.shares(vectors, test, is_new)]
