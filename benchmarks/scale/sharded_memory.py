"""The memory that a million items add to the largest process of a training stage."""

from benchmarks.bench import Bench, show, upl

_CLICKS = 2_000_000
_GROUPS = ((1, "replicated"), (4, "replicated"), (4, "sharded"))


def measure(bench: Bench) -> None:
    rows = []
    for method in ("bpr", "upl"):
        runs = [bench.catalogue(items, _CLICKS, method) for items in (10_000, 1_010_000)]
        added = []
        for workers, items in _GROUPS:
            settings = {"train.items": items, "train.threads": 1}
            few, many = (
                upl("train", run, "--force", "--workers", workers, settings=settings).megabytes
                for run in runs
            )
            added.append(many - few)
            ratio = f"{added[-1] / added[0]:.2f}×"
            rows.append([method, f"{workers}, {items}", f"{many:.0f}", f"{added[-1]:.0f}", ratio])
    show(["method", "workers", "peak MB", "added by the items", "of one worker's"], rows)
