"""The steps of configs/gpu.yaml beside the fused op's, with its other settings for both."""

from typing import Any

from benchmarks.bench import PLAIN, Bench, show
from benchmarks.gpu.compiled_step import GPU_SETTINGS
from benchmarks.judging import Judge, read_lists, vectors_of
from benchmarks.quality.unbiased import Unbiased
from upl_dist._config import Config, override
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run

_FUSED = {"train.step": "fused"}
_TEAMS: list[tuple[str, dict[str, Any], int]] = [
    ("bpr", _FUSED, 1),
    ("bpr", {}, 1),
    ("bpr", {"train.items": "replicated"}, 2),
    ("bpr", {"train.items": "sharded"}, 2),
    # On test_ood, seeds differ by about as much as the steps do.
    *(("upl", step | {"seed": seed}, 1) for seed in range(3) for step in (_FUSED, {})),
]


def measure(bench: Bench) -> None:
    tests = [read_lists(bench.data(f"yelp2018/test_{name}.txt")) for name in ("id", "ood")]
    rows = []
    for method, changes, workers in _TEAMS:
        settings = {"input.format": "adjacency", "method": method, **changes}
        run = _trained(bench, bench.data("yelp2018/train.txt"), "yelp", settings, workers)
        recalls = Judge(run).test(vectors_of(run), *tests)
        workers_and_layout = f"{workers}, {run.completed('train').summary.items}"
        figures = (f"{recall:.5f}" for recall in recalls)
        rows.append([method, str(run.config().seed), _step(run), workers_and_layout, *figures])
    show(["Yelp2018", "seed", "step", "workers", "Recall@20, test_id", "test_ood"], rows)

    data, rows = Unbiased.read(bench, "Yahoo! R3"), []
    for changes in (_FUSED, {}):
        run = _trained(bench, str(data.log), "yahoo", changes, 1)
        rows.append([_step(run), f"{data.quality(data.scores(run, vectors_of(run))):.4f}"])
    show(["Yahoo! R3, UPL: step", "DCG@5"], rows)


def _trained(bench: Bench, log: str, name: str, changes: dict[str, Any], workers: int) -> Run:
    """The relevance model is trained again too, which a change of step alone would not cause."""
    config, _ = override(Config(), PLAIN | GPU_SETTINGS | changes), bench.pipeline.spark
    with Pipeline() as pipeline:
        run = pipeline.prepare(log, bench.work / f"large-steps-{name}", config)
    with Pipeline(workers, force=True) as pipeline:
        pipeline.run_after_prepare(run, config)
    return run


def _step(run: Run) -> str:
    rows = run.completed("train").summary.rows_per_step
    return f"{rows:,} pairs" if rows else "fused"
