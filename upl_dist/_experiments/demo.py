"""`upl demo`: UPL beside BPR in a world where what everyone likes is known."""

import logging

import numpy as np

from upl_dist._config import Config
from upl_dist._console import quietly
from upl_dist._errors import UplError
from upl_dist._evaluation.report import evaluate_and_report
from upl_dist._evaluation.tables import aligned
from upl_dist._experiments.world import World
from upl_dist._pipeline import Pipeline
from upl_dist._serving.model import load
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_LOG = "demo-clicks.csv"


def run_demo(out: str) -> str:
    world, run = World.generate(seed=0), Run.create(out, Config())
    if not run.is_local:
        raise UplError("The demo needs a folder on this machine. Choose another --out.")
    if run.exists("manifests") and not run.exists(_LOG):
        raise UplError(f"{run} is a run that the demo did not make. Choose another --out.")
    rows = [["method", "true relevance of the top 10", "rarely shown items in it"]]
    samples = [["method", "user", "top 5 unseen items (true relevance)"]]
    rarely_shown = world.theta < np.median(world.theta)
    with Pipeline() as pipeline:
        if not pipeline.lock(run).exists(_LOG):
            run.write(_LOG, world.log())
        pipeline.prepare(run.child(_LOG), out, Config())
        for method in ("bpr", "upl"):
            log.info("Training %s.", method.upper())
            with quietly():
                pipeline.after_prepare(run, Run.settings_at(out, Config(method=method)))
            scores = world.scores(StoredModel(run))
            share = rarely_shown[np.argsort(-scores, axis=1)[:, :10]].mean()
            rows.append([method.upper(), f"{world.quality(scores):.3f}", f"{share:.0%}"])
            samples += [[method.upper(), f"u{user}", _sample(world, out, user)] for user in (1, 2)]
        _, report = evaluate_and_report(run)
    users, items = world.gamma.shape
    return (
        f"{users:,} users made {world.clicks.sum():,} clicks on {items} items, which were shown "
        f"from always to {world.theta.min():.0%} of the time.\n"
        "Relevance is a share of the best possible. Half of the items count as rarely shown.\n\n"
        f"{aligned(rows)}\n\n{aligned(samples)}\n\n"
        f"Next: upl recommend {out} --user u1, or open {report}"
    )


def _sample(world: World, run: str, user: int) -> str:
    items = load(run).recommend(f"u{user}", 5)["item"].to_pylist()
    truth = world.gamma[user, world.numbers(items)]
    return " ".join(f"{item:>4} ({gamma:.2f})" for item, gamma in zip(items, truth, strict=True))
