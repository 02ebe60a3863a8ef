"""Where a run stands, for a scheduler. It reads manifests and the sizes of files, and no data."""

from collections.abc import Mapping
from typing import Any

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._evaluation.tables import BASELINES, format_name, format_table
from upl_dist._method.biases import format_seconds
from upl_dist._method.weights import METHODS
from upl_dist._store.checkpoints import name_checkpoint_folder
from upl_dist._store.evaluations import read_evaluation
from upl_dist._store.folder import Damaged
from upl_dist._store.lock import find_writer
from upl_dist._store.manifest import Manifest, Stage
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._store.versions import find_layer

_FIGURES: dict[Stage, tuple[str, ...]] = {
    "prepare": ("users", "items", "clicks"),
    "features": ("features", "matched", "new"),
    "relevance": ("workers", "best_epoch"),
    "pairs": ("pairs",),
    "train": ("workers", "best_epoch"),
    "calibrate": ("applied", "gain"),
}


def read_status(run: Run) -> dict[str, Any]:
    config = run.config()
    used = [stage for stage in _FIGURES if stage != "features" or config.features.items]
    stages = {stage: _read_stage(run, stage, config) for stage in used}
    held_out, tested = (_read_headline(run, on_test) for on_test in (False, True))
    return {
        "run": str(run),
        "method": config.method,
        "complete": all(
            stage_state["state"] in ("done", "not_needed") for stage_state in stages.values()
        ),
        "writer": find_writer(run),
        "stages": stages,
        "evaluation": held_out or tested,
        "test_evaluation": tested,
    }


def _read_stage(run: Run, stage: Stage, config: Config) -> dict[str, Any]:
    if stage == "relevance" and not METHODS[config.method].needs_gamma:
        return {"state": "not_needed"}
    try:
        if manifest := run.manifest(stage):
            run.check_files(manifest)
    except Damaged as error:
        return {"state": "damaged", "why": str(error)}
    if not manifest:
        if stage == "calibrate" and not config.calibration.sample:
            return {"state": "not_needed"}
        return {"state": "started" if run.exists(name_checkpoint_folder(stage)) else "missing"}
    figures = {name: getattr(manifest.summary, name) for name in _FIGURES[stage]}
    if stage in ("relevance", "train"):
        best, history = manifest.summary.best, manifest.summary.history
        figures |= {"epochs": len(history), "validation": best.validation}
    why = _explain_staleness(run, manifest, config)
    state = {"state": "stale", "why": why} if why else {"state": "done"}
    return state | {"seconds": manifest.seconds} | figures


def _explain_staleness(run: Run, manifest: Manifest[Any], config: Config) -> str | None:
    """By the run's own settings and earlier stages. Its inputs are not looked at again."""
    try:
        if manifest.stage == "calibrate":
            fits = find_layer(run, "calibrate", run.completed("train"))
            return None if fits else "The model has been retrained since."
        plan = run.plan(manifest.stage, config, manifest.sources)
    except UplError as error:
        return str(error)
    if plan.made(manifest.model_dump(include=set(plan.mark))):
        return None
    return "A setting or an earlier stage has changed since."


def _read_headline(run: Run, on_test: bool) -> dict[str, Any] | None:
    """Of the last such evaluation, if that was of the model as it now is."""
    try:
        result = read_evaluation(run, StoredModel(run).digest, on_test)
    except UplError:
        return None
    if not result:
        return None
    k, ours = result["exposure"]["k"], result["metrics"].get("all", {}) | result["exposure"]
    names = f"recall@{k}", f"snips_recall@{k}", f"ndcg@{k}", "shown_ndcg@5", "coverage"
    sides = {"model": ours} | {name: result[name] for name in BASELINES if result.get(name)}
    return {"test": result["test"]} | {
        side: {name: side_figures[name] for name in names if name in side_figures}
        for side, side_figures in sides.items()
    }


def format_status(found: Mapping[str, Any]) -> str:
    lines = []
    for stage, stage_state in found["stages"].items():
        figures = (
            _format_figure(name, value)
            for name, value in stage_state.items()
            if name not in ("state", "why") and value is not None
        )
        details = stage_state.get("why") or ", ".join(figures)
        lines.append(f"{stage:11}{format_name(stage_state['state']):12}{details}")
    blocks = ["\n".join(map(str.rstrip, lines))]
    evaluations = filter(None, (found["evaluation"], found["test_evaluation"]))
    for figures_of in {figures["test"]: figures for figures in evaluations}.values():
        sides = {side: side_figures for side, side_figures in figures_of.items() if side != "test"}
        rows = [
            [n, *(_format_value(side_figures.get(n, "")) for side_figures in sides.values())]
            for n in sides["model"]
        ]
        blocks.append(format_table([[figures_of["test"] or "", *map(format_name, sides)], *rows]))
    if found["writer"]:
        blocks.append(f"A job ({found['writer']}) is writing the run.")
    return "\n\n".join(blocks)


def _format_figure(name: str, value: Any) -> str:
    if name == "seconds":
        return f"took {format_seconds(value)}"
    text = f"{value:,}" if type(value) is int else _format_value(value)
    return f"{format_name(name)} {text}"


def _format_value(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
