"""The three losses of the relevance model, on known truth and on held-out real clicks."""

import numpy as np

from benchmarks.bench import PLAIN, Bench, show
from benchmarks.quality.new_users import write_clicks
from benchmarks.quality.worlds import quality
from upl_dist._config import Config, override
from upl_dist._experiments.protocols import Protocol, read_ratings
from upl_dist._experiments.world import World
from upl_dist._method.rankers import sigmoid
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

_LOSSES = ("likelihood", "squared", "log")


def measure(bench: Bench) -> None:
    world, rows = World.generate(100), {loss: [loss] for loss in _LOSSES}
    for loss, row in rows.items():
        share = quality(bench, world, {"relevance.loss": loss})
        gamma = sigmoid(world.scores(StoredModel(Run.open(bench.work / "world"), "relevance")))
        row += [f"{np.abs(gamma - world.gamma).mean():.3f}", f"{share:.3f}"]
    for dataset, folder in (("yahoo", "yahoo-r3"), ("coat", "coat")):
        train = read_ratings(dataset, bench.data(folder), "train")
        log = write_clicks(bench, dataset, train, Protocol("defaults", dataset).clicks(train, 100))
        for loss, row in rows.items():
            config = override(
                Config(),
                PLAIN | {"relevance.loss": loss, "split.validation": 0.1, "train.threads": 1},
            )
            run = bench.pipeline.run_all(log, bench.work / dataset, config)
            likelihood, ranker = (
                max(record.validation or 0 for record in run.completed(stage).summary.history)
                for stage in ("relevance", "train")
            )
            row.append(f"{likelihood:.2f} / {ranker:.4f}")
    header = ["loss", "world: error of γ", "world: UPL", "Yahoo! R3: γ / UPL", "Coat: γ / UPL"]
    show(header, list(rows.values()))
