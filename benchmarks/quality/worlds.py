"""Default UPL beside default BPR where the truth is known. θ and γ are estimated from the log."""

from typing import Any

import numpy as np

from benchmarks.bench import Bench, show
from upl_dist._config import Config, changed
from upl_dist._experiments.world import World
from upl_dist._store.model import StoredModel

# The defaults were chosen on seed 100 of such worlds, so these seeds are fresh.
_WORLDS: dict[str, tuple[int, dict[str, Any]]] = {
    "4,000 × 500": (5, {}),
    "sparser": (3, {"offset": -3}),
    "1,000 × 200": (3, {"users": 1000, "items": 200}),
    "8,000 × 2,000, sparser": (2, {"users": 8000, "items": 2000, "offset": -3}),
    "no exposure bias": (2, {"users": 2000, "items": 300, "least_theta": 1}),
}


def quality(bench: Bench, world: World, changes: dict[str, Any]) -> float:
    log = bench.work / "world.csv"
    if not log.exists() or log.read_bytes() != world.log():
        world.write_log(log)
    config = changed(Config(), {"train.threads": 1, **changes})
    run = bench.pipeline.all_stages(log, bench.work / "world", config)
    return world.quality(world.scores(StoredModel(run)))


def measure(bench: Bench) -> None:
    rows = []
    for name, (seeds, shape) in _WORLDS.items():
        worlds = [World.generate(seed, **shape) for seed in range(seeds)]
        bpr, ours = np.transpose(
            [[quality(bench, w, {"method": m}) for m in ("bpr", "upl")] for w in worlds]
        )
        gain = f"{np.mean(ours - bpr):+.3f} ({min(ours - bpr):+.3f} to {max(ours - bpr):+.3f})"
        clicks = f"{worlds[0].clicks.sum():,}"
        rows.append([name, clicks, seeds, f"{bpr.mean():.3f}", f"{ours.mean():.3f}", gain])
    show(["world", "clicks", "seeds", "BPR", "UPL", "gain (range)"], rows)
