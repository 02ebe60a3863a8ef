"""The steps of configs/gpu.yaml beside the fused op's, with its other settings for both."""

from typing import Any

from benchmarks.bench import Bench, show
from benchmarks.gpu.compiled_step import GPU_SETTINGS
from benchmarks.judging import Judge, read_lists, vectors_of
from upl_dist._config import Config, override
from upl_dist._pipeline import Pipeline
from upl_dist._store.run import Run

_CASES: list[tuple[dict[str, Any], int]] = [
    ({"train.step": "fused"}, 1),
    ({}, 1),
    ({"train.items": "sharded"}, 2),
]


def measure(bench: Bench) -> None:
    tests = [read_lists(bench.data(f"yelp2018/test_{name}.txt")) for name in ("id", "ood")]
    rows = []
    for changes, workers in _CASES:
        run = _trained(bench, {"input.format": "adjacency", **changes}, workers)
        recalls = Judge(run).test(vectors_of(run, debias=1), *tests)
        layout = f"{workers}, {run.completed('train').summary.items}"
        rows.append([_step(run), layout, *(f"{recall:.4f}" for recall in recalls)])
    show(["Yelp2018: step", "workers", "Recall@20 at debias 1, test_id", "test_ood"], rows)


def _trained(bench: Bench, changes: dict[str, Any], workers: int) -> Run:
    """The relevance model is trained again too, which a change of step alone would not cause."""
    config, _ = override(Config(), GPU_SETTINGS | changes), bench.pipeline.spark
    with Pipeline() as pipeline:
        run = pipeline.prepare(bench.data("yelp2018/train.txt"), bench.work / "large-steps", config)
    with Pipeline(workers, force=True) as pipeline:
        pipeline.run_after_prepare(run, config)
    return run


def _step(run: Run) -> str:
    rows = run.completed("train").summary.rows_per_step
    return f"{rows:,} pairs" if rows else "fused"
