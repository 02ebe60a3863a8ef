"""`upl demo`: UPL beside BPR in a world where what everyone likes is known."""

import logging

import numpy as np

from upl_dist._base.console import show_only_warnings
from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._evaluation.report import evaluate_and_report
from upl_dist._evaluation.tables import format_table
from upl_dist._experiments.world import World
from upl_dist._pipeline import Pipeline
from upl_dist._serving.model import load
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run

log = logging.getLogger(__name__)

_LOG = "demo-clicks.csv"
_RARELY = 0.5
_CONTENDERS: dict[str, dict[str, float | None]] = {
    "bpr": {"BPR": None},
    "upl": {"UPL --debias 1": 1, "UPL as served": None, "UPL --debias 0": 0},
}


def run_demo(out: str) -> str:
    world, run = World.generate(seed=0), Run.create(out, Config())
    if not run.is_local:
        raise UplError("The demo needs a folder on this machine. Choose another --out.")
    if run.exists("manifests") and not run.exists(_LOG):
        raise UplError(f"{run} is a run that the demo did not make. Choose another --out.")
    rows = [["method", "true relevance of the top 10", "rarely shown items in it"]]
    samples = [["method", "user", "top 5 unseen items (true relevance)"]]
    rarely_shown = world.theta < _RARELY
    with Pipeline() as pipeline:
        if not pipeline.lock(run).exists(_LOG):
            run.write(_LOG, world.log())
        pipeline.prepare(run.child(_LOG), out, Config())
        for method, contenders in _CONTENDERS.items():
            log.info("Training %s.", method.upper())
            with show_only_warnings():
                pipeline.run_after_prepare(run, Run.resolve_settings(out, Config(method=method)))
            for name, debias in contenders.items():
                scores = world.scores(StoredModel(run).with_debias(debias))
                share = rarely_shown[np.argsort(-scores, axis=1)[:, :10]].mean()
                rows.append([name, f"{world.quality(scores):.3f}", f"{share:.0%}"])
                samples.append([name, "u1", _draw_sample(world, out, 1, debias)])
        _, report = evaluate_and_report(run)
    users, items = world.gamma.shape
    return (
        f"{users:,} users made {world.clicks.sum():,} clicks on {items} items, which were shown "
        f"from always to {world.theta.min():.0%} of the time.\n"
        f"Relevance is a share of the best possible. Rarely shown is under {_RARELY:.0%} of the "
        "time.\n\n"
        f"{format_table(rows)}\n\n{format_table(samples)}\n\n"
        f"Next: upl recommend {out} --user u1, or open {report}"
    )


def _draw_sample(world: World, run: str, user: int, debias: float | None) -> str:
    items = load(run).recommend(f"u{user}", 5, debias=debias)["item"].to_pylist()
    truth = world.gamma[user, world.numbers(items)]
    return " ".join(f"{item:>4} ({gamma:.2f})" for item, gamma in zip(items, truth, strict=True))
