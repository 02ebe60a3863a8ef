"""Default settings on LightGCN's split of Yelp2018, which has published figures."""

from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, read_lists, vectors_of
from upl_dist._config import Config, override


def measure(bench: Bench) -> None:
    log, test = (bench.data(f"lightgcn-yelp2018/{name}.txt") for name in ("train", "test"))
    config = override(Config(), {"method": "bpr", "input.format": "adjacency"})
    run = bench.pipeline.run_all(log, bench.work / "leaderboard", config)
    rows = [
        [name, f"{Judge(run).test(vectors_of(run, before_refit), read_lists(test))[0]:.4f}"]
        for name, before_refit in (("before the refit", True), ("published", False))
    ]
    show(["BPR", "Recall@20"], rows)
