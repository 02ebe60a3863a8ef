"""Where a run stands, for a scheduler. It reads manifests and the sizes of files, and no data."""

import contextlib
from collections.abc import Mapping
from typing import Any

from upl_dist._config import Config
from upl_dist._errors import UplError
from upl_dist._evaluation.evaluate import METRICS_FILE
from upl_dist._evaluation.tables import BASELINES, aligned, spoken
from upl_dist._method.weights import METHODS
from upl_dist._store.folder import Damaged
from upl_dist._store.lock import writer_of
from upl_dist._store.manifest import Manifest, Stage
from upl_dist._store.model import StoredModel, calibration_of
from upl_dist._store.run import Run
from upl_dist._store.stages import checkpoint_pointer

_FIGURES: dict[Stage, tuple[str, ...]] = {
    "prepare": ("users", "items", "clicks"),
    "features": ("features", "matched", "new"),
    "relevance": ("workers", "best_epoch"),
    "pairs": ("pairs",),
    "train": ("workers", "best_epoch"),
    "calibrate": ("applied", "gain"),
}


def status(run: Run) -> dict[str, Any]:
    config = run.config()
    used = [stage for stage in _FIGURES if stage != "features" or config.features.items]
    stages = {stage: _stage(run, stage, config) for stage in used}
    return {
        "run": str(run),
        "method": config.method,
        "complete": all(own["state"] in ("done", "not_needed") for own in stages.values()),
        "writer": writer_of(run),
        "stages": stages,
        "evaluation": _headline(run),
    }


def _stage(run: Run, stage: Stage, config: Config) -> dict[str, Any]:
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
        return {"state": "started" if run.exists(checkpoint_pointer(stage)) else "missing"}
    figures = {name: getattr(manifest.summary, name) for name in _FIGURES[stage]}
    if stage in ("relevance", "train"):
        best, history = manifest.summary.best, manifest.summary.history
        figures |= {"epochs": len(history), "validation": best.validation}
    why = _outdated(run, manifest, config)
    state = {"state": "stale", "why": why} if why else {"state": "done"}
    return state | {"seconds": manifest.seconds} | figures


def _outdated(run: Run, manifest: Manifest[Any], config: Config) -> str | None:
    """By the run's own settings and earlier stages. Its inputs are not looked at again."""
    try:
        if manifest.stage == "calibrate":
            fits = calibration_of(run, run.completed("train"))
            return None if fits else "The model has been retrained since."
        plan = run.plan(manifest.stage, config, manifest.sources)
    except UplError as error:
        return str(error)
    if plan.made(manifest.model_dump(include=set(plan.mark))):
        return None
    return "A setting or an earlier stage has changed since."


def _headline(run: Run) -> dict[str, Any] | None:
    """Of the last evaluation, if that was of the model as it now is."""
    with contextlib.suppress(UplError):
        result = run.read_json(METRICS_FILE)
        if result.get("model") == StoredModel(run).digest:
            k, ours = result["exposure"]["k"], result["metrics"].get("all", {}) | result["exposure"]
            names = f"recall@{k}", f"snips_recall@{k}", f"ndcg@{k}", "shown_ndcg@5", "coverage"
            sides = {"model": ours} | {name: result[name] for name in BASELINES if result.get(name)}
            return {"test": result["test"]} | {
                side: {name: own[name] for name in names if name in own}
                for side, own in sides.items()
            }
    return None


def status_text(found: Mapping[str, Any]) -> str:
    lines = []
    for stage, own in found["stages"].items():
        figures = (
            f"{spoken(name)} {value:,}" if type(value) is int else f"{spoken(name)} {_short(value)}"
            for name, value in own.items()
            if name not in ("state", "why") and value is not None
        )
        lines.append(f"{stage:11}{spoken(own['state']):12}{own.get('why') or ', '.join(figures)}")
    blocks = ["\n".join(map(str.rstrip, lines))]
    if figures_of := found["evaluation"]:
        sides = {side: own for side, own in figures_of.items() if side != "test"}
        rows = [[n, *(_short(own.get(n, "")) for own in sides.values())] for n in sides["model"]]
        blocks.append(aligned([[figures_of["test"] or "", *map(spoken, sides)], *rows]))
    if found["writer"]:
        blocks.append(f"A job ({found['writer']}) is writing the run.")
    return "\n\n".join(blocks)


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
