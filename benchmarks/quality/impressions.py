"""θ from a log of impressions, beside θ from popularity, on a real feed and in known worlds."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.bench import Bench, show
from benchmarks.judging import Vectors, vectors_of
from benchmarks.quality.unbiased import Unbiased
from upl_dist._config import Config, override
from upl_dist._experiments.world import World
from upl_dist._method import Array
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

_SEEDS = range(3)
FEED_RULE = {"input.value": "click", "input.min_value": 1}


def kuairand_feed(bench: Bench) -> Unbiased:
    rows = csv.read_csv(bench.data("kuairand-feed/random.csv.gz"))
    user, item, click = (rows[name].to_numpy() for name in ("user", "item", "click"))
    feed = Path(bench.data("kuairand-feed/feed.csv.gz"))
    return Unbiased("KuaiRand", feed, user, item, click == 1)


def measure(bench: Bench) -> None:
    data = kuairand_feed(bench)
    feed = data.log
    found: dict[str, list[list[float]]] = {}
    for seed in _SEEDS:
        found.setdefault("KuaiRand's feed, NDCG@5 on random rows", []).append(
            [
                data.quality(data.scores(run, _debias_fully(run)))
                for source in _contenders(feed)
                if (run := _trained(bench, feed, FEED_RULE | source | {"seed": seed}))
            ]
        )
        for name, aim in (("exposure ignores taste", 0), ("exposure follows taste", 2)):
            world = World.generate(100 + seed)
            log, shown = _logs(bench, world, aim, np.random.default_rng(seed))
            runs = (_trained(bench, log, source) for source in _contenders(shown))
            found.setdefault(f"known truth, {name}", []).append(
                [world.quality(world.scores(_open_at_relevance(run))) for run in runs]
            )
    table = [
        [
            name,
            *(
                f"{np.mean(by_seed):.3f} ± {np.std(by_seed, ddof=1):.3f}"
                for by_seed in np.transpose(seeds)
            ),
        ]
        for name, seeds in found.items()
    ]
    show(["", "BPR", "UPL, θ from popularity", "UPL, θ from impressions"], table)


def _open_at_relevance(run: Run) -> StoredModel:
    """UPL at debias 1, where its propensities count in full."""
    model = StoredModel(run)
    return model.with_debias(1) if model.dial else model


def _debias_fully(run: Run) -> Vectors:
    return vectors_of(run, debias=1 if StoredModel(run).dial else None)


def _contenders(shown: Path) -> list[dict[str, object]]:
    return [{"method": "bpr"}, {}, {"propensity.impressions": str(shown)}]


def _trained(bench: Bench, log: Path, changes: dict[str, object]) -> Run:
    config = override(Config(), {"train.threads": 1, **changes})
    return bench.pipeline.run_all(log, bench.work / "impressions", config)


def _logs(bench: Bench, world: World, aim: float, rng: np.random.Generator) -> tuple[Path, Path]:
    """Clicks and impressions. An item's showings go to its users in proportion to γ^aim."""
    favour = world.gamma**aim
    shown = rng.random(favour.shape) < world.theta * favour / favour.mean(axis=0)
    clicked = shown & (rng.random(favour.shape) < world.gamma)
    return _write(bench.work / "clicked.csv", clicked), _write(bench.work / "shown.csv", shown)


def _write(path: Path, cells: Array) -> Path:
    users, items = cells.nonzero()
    ids = {"user": [f"u{n}" for n in users], "item": [f"i{n}" for n in items]}
    csv.write_csv(pa.table(ids), path)
    return path
