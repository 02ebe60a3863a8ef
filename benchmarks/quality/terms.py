"""What popularity and the trend cost on items that were shown at random."""

from typing import Any

from benchmarks.bench import PLAIN, Bench, show
from benchmarks.judging import vectors_of
from benchmarks.quality.impressions import FEED_RULE, kuairand_feed
from upl_dist._config import Config, changed

_CONTENDERS: dict[str, dict[str, Any]] = {
    "UPL": {},
    "UPL, plain": PLAIN,
    "UPL with both terms": {"train.popularity": "auto", "train.trend": "auto"},
    "BPR": {"method": "bpr"},
    "BPR without terms": {"method": "bpr", "train.popularity": 0, "train.trend": 0},
}


def measure(bench: Bench) -> None:
    data, rows = kuairand_feed(bench), []
    for name, changes in _CONTENDERS.items():
        config = changed(Config(), {"train.threads": 1, **FEED_RULE, **changes})
        run = bench.pipeline.all_stages(data.log, bench.work / "terms", config)
        rows.append([name, f"{data.quality(data.scores(run, vectors_of(run))):.4f}"])
    show(["KuaiRand's feed", "NDCG@5 on random rows"], rows)
