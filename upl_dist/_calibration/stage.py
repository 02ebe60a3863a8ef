"""The calibrate stage: fits, keeps the result if held-out rows show a gain, and can be undone."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from upl_dist._calibration.sample import matched, read_sample
from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._locations import shown
from upl_dist._logs import Log
from upl_dist._method import Array
from upl_dist._method.calibration import Features, Fit, choose, fit
from upl_dist._store.arrays import arrow_bytes, to_numpy
from upl_dist._store.folder import Damaged
from upl_dist._store.large import Matrix, spans, write_arrow
from upl_dist._store.manifest import Plan
from upl_dist._store.model import ITEMS, SAMPLE, StoredModel
from upl_dist._store.run import Run
from upl_dist._store.summaries import CalibrationSummary

log = logging.getLogger(__name__)

_FOLDER = "calibration"
_ENOUGH_CLICKS = 50  # With fewer, the interval is too narrow and the fit too wild.


def plan_calibration(run: Run, config: Config, sample: Log) -> Plan:
    rule = dict(
        flatten(sample.rule.settings.model_dump(mode="json", exclude_defaults=True), "input.")
    )
    return Plan(
        stage="calibrate",
        settings={"seed": config.seed, "calibration.sample": config.calibration.sample, **rule},
        upstream={"train": run.completed("train").digest},
        sources=sample.fingerprint,
    )


def calibrate(run: Run, sample: Log, plan: Plan) -> None:
    started = time.monotonic()
    model = StoredModel(run, manifest=run.completed("train"))
    vectors = np.asarray(model.vectors_for("Calibration"))
    sample.announce()
    rows, user_ids, cautions = matched(read_sample(sample), model, sample.first.file)
    for caution in cautions:
        log.warning(caution)
    cells = {"user": user_ids.take(rows.user), "item": rows.item}
    folder, files, later = run.next_folder(_FOLDER), {}, dict[str, Any]()

    items, numbers = np.unique(rows.item, return_inverse=True)
    trend = to_numpy(model.items["trend"]) if "trend" in model.items.column_names else None
    features = Features(to_numpy(model.items["count"]), vectors, trend)
    rows, rng = rows._replace(item=numbers), np.random.default_rng(plan.settings["seed"])
    with threadpool_limits(1):  # The products are too small to share.
        choice = choose(rows, features.of(items), rng, features.terms)
        low, high = (choice.gain + z * choice.error for z in (-1.96, 1.96))
        if applied := bool(low > 0 and rows.click.sum() >= _ENOUGH_CLICKS):
            best = fit(rows, features.of(items), choice.strength, features.terms)
            later = {
                "slope": best.slope,
                "for_added": features.for_unclicked(best.weights).tolist(),
            }
            blocks = _calibrated(np.asarray(model.item_vectors), features, items, best)
            columns = {"vector": Matrix(vectors.shape[1] + 1, blocks)}
            files[f"{folder}/{ITEMS}"] = write_arrow(
                run, f"{folder}/{ITEMS}", len(vectors), columns
            )
    files[f"{folder}/{SAMPLE}"] = run.write(f"{folder}/{SAMPLE}", arrow_bytes(cells))
    summary = CalibrationSummary(
        folder=folder,
        sample=shown(str(sample.first.file)),
        rows=len(rows.click),
        clicks=int(rows.click.sum()),
        auc=choice.before,
        gain=choice.gain,
        interval=(low, high),
        strength=choice.strength,
        applied=applied,
        cautions=cautions,
        **later,
    )
    keep = {folder}
    with contextlib.suppress(Damaged):
        if previous := run.manifest("calibrate"):  # A batch job may still be reading it.
            keep.add(previous.summary.folder)
    run.publish(plan, files, summary, started)
    run.prune(_FOLDER, keep)
    run.forget_evaluation()


def undo(run: Run) -> bool:
    """Whether there was a calibration."""
    found = run.exists("manifests/calibrate.json")
    run.withdraw("calibrate", _FOLDER)
    if found:
        run.forget_evaluation()
    return found


def _calibrated(vectors: Array, features: Features, sampled: Array, best: Fit) -> Iterator[Array]:
    for span in spans(*vectors.shape):
        block = slice(span.start, span.stop)
        offsets = features.of(block) @ best.weights
        here = slice(*np.searchsorted(sampled, [span.start, span.stop]))
        offsets[sampled[here] - span.start] += best.own[here]
        yield np.column_stack([best.slope * vectors[block], offsets])
