"""Real catalogues: on the last 5% of a log by time, and on items that were shown at random."""

from typing import Any

import numpy as np

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, vectors_of
from benchmarks.quality.impressions import FEED_RULE, kuairand_feed
from benchmarks.quality.tomorrow import past_and_future
from upl_dist._calibration.stage import undo
from upl_dist._config import Config, changed
from upl_dist._serving.recommender import new_items
from upl_dist._store.model import StoredModel

_CATALOGUES = {
    "MovieTweetings": "logs/movietweetings-movies.dat",
    "Online Retail": "online-retail/year.csv.gz",
    "Complete Journey": "complete-journey/products.parquet",
}
# That shop's log is its own catalogue, and only an item's description is known beforehand.
_SALES = ["Quantity", "InvoiceDate", "CustomerID"]


def measure(bench: Bench) -> None:
    rows = []
    for name, file in _CATALOGUES.items():
        (log, test), row = past_and_future(bench, name), [name]
        features: dict[str, Any] = {"features.items": bench.data(file)}
        features["features.ignore"] = _SALES if name == "Online Retail" else None
        for own, folder in (({}, "past"), (features, "described")):
            config = changed(Config(), {"method": "bpr", **own})
            run = bench.pipeline.all_stages(log, bench.work / f"{folder}-{name}", config)
            judge, vectors = Judge(run), vectors_of(run)
            row.append(f"{judge.test(vectors, test)[0]:.4f}")
        is_new = new_items(StoredModel(run))
        rows.append(
            [*row, f"{is_new.sum():,}", *map("{:.1%}".format, judge.shares(vectors, test, is_new))]
        )
    header = ["BPR, Recall@20", "alone", "with features", "new items"]
    show([*header, "their share of the lists", "of the clicks"], rows)
    _on_random_rows(bench)


def _on_random_rows(bench: Bench) -> None:
    """A tenth of the users give the sample, and the others are judged."""
    data, file, rows = kuairand_feed(bench), bench.work / "feed-sample.csv", []
    sample, rest = data.where(data.user % 10 == 0), data.where(data.user % 10 != 0)
    np.savetxt(file, np.column_stack(sample[2:]), "%d", ",", header="user,item,click", comments="")
    for method in ("upl", "bpr"):
        for label, videos in (
            ("alone", None),
            ("features", bench.data("kuairand-feed/videos.csv")),
        ):
            config = changed(Config(), {"method": method, "features.items": videos, **FEED_RULE})
            run = bench.pipeline.all_stages(data.log, bench.work / "feed", config)
            undo(run)
            found = [rest.quality(rest.scores(run, vectors_of(run)))]
            bench.pipeline.calibrate(run, config, str(file))
            found.append(rest.quality(rest.scores(run, vectors_of(run))))
            rows.append([f"{method}, {label}", *(f"{own:.4f}" for own in found)])
    show(["KuaiRand's feed, NDCG@5", "without a sample", "calibrated"], rows)
