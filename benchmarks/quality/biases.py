"""What popularity and the trend cost on items that were shown at random."""

from typing import Any

from benchmarks.bench import Bench, show
from benchmarks.judging import vectors_of
from benchmarks.quality.impressions import FEED_RULE, kuairand_feed
from benchmarks.quality.unbiased import Unbiased
from upl_dist._config import Config, override
from upl_dist._store.model import StoredModel

_CONTENDERS: dict[str, dict[str, Any]] = {
    "UPL": {},
    "UPL with the paper's weight": {"train.exposure": "weight", "train.debias": "off"},
    "BPR": {"method": "bpr"},
    "BPR without biases": {"method": "bpr", "train.popularity": 0, "train.trend": 0},
}


def measure(bench: Bench) -> None:
    for data in (kuairand_feed(bench), Unbiased.read(bench, "KuaiRand")):
        rule, rows = FEED_RULE if data.log.name == "feed.csv.gz" else {}, []
        for name, changes in _CONTENDERS.items():
            config = override(Config(), {"train.threads": 1, **rule, **changes})
            run = bench.pipeline.run_all(data.log, bench.work / f"biases-{data.log.name}", config)
            for debias in (None, 0, 1) if StoredModel(run).dial else (None,):
                found = data.quality(data.scores(run, vectors_of(run, debias=debias)))
                rows.append([name if debias is None else f"{name} at {debias}", f"{found:.4f}"])
        show([data.log.name, "NDCG@5 on random rows"], rows)
