"""Numbered, atomic versions of models, and of the calibrations and added items on top of them.

A version is written to a new folder, and one manifest then makes it current. A reader may open its
files long after that, so they outlast the next retraining: publishing a model retires every folder
that is no longer current, and removes those that the model before it had retired.
"""

import contextlib
from datetime import UTC, datetime
from typing import Any, Literal, overload

from upl_dist._store.evaluations import outdate_evaluations
from upl_dist._store.folder import Damaged
from upl_dist._store.manifest import Manifest, Stage, parse_manifest
from upl_dist._store.run import Run, name_manifest
from upl_dist._store.summaries import AdditionsSummary, CalibrationSummary, ModelSummary

Layer = Literal["calibrate", "additions"]

_PARENTS: dict[Stage, str] = {
    "relevance": "relevance",
    "train": "model",
    "calibrate": "calibration",
    "additions": "additions",
}
_LAYERS_ON: dict[Stage, tuple[Layer, ...]] = {"relevance": (), "train": ("calibrate", "additions")}


def name_next_folder(run: Run, stage: Stage) -> str:
    stems = (name.partition("-")[0] for name in run.listing(_PARENTS[stage]))
    numbers = [int(stem) for stem in stems if stem.isdigit()]
    return f"{_PARENTS[stage]}/{max(numbers, default=0) + 1:06}"


def list_folders(run: Run, stage: Stage) -> set[str]:
    """Of every version that is still there."""
    return {f"{_PARENTS[stage]}/{name}" for name in run.listing(_PARENTS[stage])}


@overload
def find_layer(
    run: Run, layer: Literal["calibrate"], model: Manifest[ModelSummary]
) -> Manifest[CalibrationSummary] | None: ...
@overload
def find_layer(
    run: Run, layer: Literal["additions"], model: Manifest[ModelSummary]
) -> Manifest[AdditionsSummary] | None: ...
def find_layer(run: Run, layer: Layer, model: Manifest[ModelSummary]) -> Manifest[Any] | None:
    """Its current version for this model: the run's, or else the one that came with the model."""
    found = run.manifest(layer)
    if found and found.upstream["train"] == model.digest:
        return found
    return parse_manifest(layer, model.layers[layer]) if layer in model.layers else None


def find_current(run: Run, stage: Stage) -> Manifest[Any] | None:
    """A damaged manifest counts as none, so that it can be replaced."""
    with contextlib.suppress(Damaged):
        return run.manifest(stage)
    return None


def publish_version(run: Run, manifest: Manifest[Any]) -> None:
    """Someone must hold the run's lock."""
    if manifest.stage in _LAYERS_ON:
        _replace_model(run, manifest)
    else:
        run.write_manifest(manifest)
    if manifest.stage != "relevance":
        outdate_evaluations(run)


def withdraw_layer(run: Run, layer: Layer) -> bool:
    """Whether there was one. Its files stay for those who have the model open."""
    model = find_current(run, "train")
    if came_with_model := bool(model and model.layers.pop(layer, None)):
        assert model
        run.write_manifest(model)
    found = came_with_model or run.exists(name_manifest(layer))
    run.withdraw(layer)
    if found:
        outdate_evaluations(run)
    return found


def _replace_model(run: Run, model: Manifest[Any]) -> None:
    layers, previous = _LAYERS_ON[model.stage], find_current(run, model.stage)
    outdated = [layer for layer in layers if _is_outdated(run, layer, model)]
    current = [model, *(parse_manifest(*layer) for layer in model.layers.items())]
    current += filter(None, (find_current(run, layer) for layer in layers if layer not in outdated))
    in_use = {folder for manifest in current for folder in manifest.folders}

    unused = list_folders(run, model.stage) - in_use
    unused_layers = {folder for layer in layers for folder in list_folders(run, layer)} - in_use
    retired = unused & previous.folders if previous else set()
    retired |= unused_layers.difference(previous.retired if previous else ())
    now = datetime.now(UTC).isoformat(timespec="seconds")
    run.write_manifest(model.model_copy(update={"retired": sorted(retired), "published_at": now}))
    for name in [*map(name_manifest, outdated), *((unused | unused_layers) - retired)]:
        run.discard(name)


def _is_outdated(run: Run, layer: Layer, model: Manifest[Any]) -> bool:
    """A stale calibration is not: its manifest stays, to warn that it is no longer used."""
    found = find_current(run, layer)
    if not found or layer == "calibrate":
        return False
    return layer in model.layers or found.upstream["train"] != model.digest
