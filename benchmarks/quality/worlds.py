"""Default UPL beside default BPR where the truth is known. θ and γ are estimated from the log."""

from typing import Any

import numpy as np

from benchmarks.bench import Bench, show
from upl_dist._config import Config, override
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


def train(bench: Bench, world: World, changes: dict[str, Any]) -> StoredModel:
    log = bench.work / "world.csv"
    if not log.exists() or log.read_bytes() != world.log():
        world.write_log(log)
    config = override(Config(), {"train.threads": 1, **changes})
    return StoredModel(bench.pipeline.run_all(log, bench.work / "world", config))


def quality(bench: Bench, world: World, changes: dict[str, Any]) -> float:
    return world.quality(world.scores(train(bench, world, changes)))


def _compare(bench: Bench, world: World) -> list[float]:
    """BPR, UPL as served, and UPL at the far end of its dial."""
    bpr, upl = quality(bench, world, {"method": "bpr"}), train(bench, world, {})
    return [bpr, *(world.quality(world.scores(upl.with_debias(debias))) for debias in (None, 1))]


def measure(bench: Bench) -> None:
    rows = []
    for name, (seeds, shape) in _WORLDS.items():
        worlds = [World.generate(seed, **shape) for seed in range(seeds)]
        bpr, served, ours = np.transpose([_compare(bench, world) for world in worlds])
        gain = f"{np.mean(ours - bpr):+.3f} ({min(ours - bpr):+.3f} to {max(ours - bpr):+.3f})"
        means = (f"{by_seed.mean():.3f}" for by_seed in (bpr, served, ours))
        rows.append([name, f"{worlds[0].clicks.sum():,}", seeds, *means, gain])
    show(["world", "clicks", "seeds", "BPR", "UPL as served", "UPL at 1", "its gain (range)"], rows)
