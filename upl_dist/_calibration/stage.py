"""The calibrate stage: fits, and keeps the result if held-out rows show a gain."""

import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from upl_dist._base.locations import format_location
from upl_dist._calibration.sample import match_sample, read_sample
from upl_dist._config import Config
from upl_dist._config.loading import flatten
from upl_dist._logs import Log
from upl_dist._method import Array
from upl_dist._method.calibration import Features, Fit, choose, fit
from upl_dist._method.score_layers import CalibrationLayer
from upl_dist._store.arrays import encode_arrow, to_numpy
from upl_dist._store.large import Matrix, split_rows, write_arrow
from upl_dist._store.manifest import Plan, build_manifest
from upl_dist._store.model import StoredModel
from upl_dist._store.model_files import ITEMS, SAMPLE
from upl_dist._store.run import Run
from upl_dist._store.summaries import CalibrationSummary
from upl_dist._store.versions import name_next_folder, publish_version

log = logging.getLogger(__name__)

_ENOUGH_CLICKS = 50  # With fewer, the interval is too narrow and the fit too wild.


def plan_calibration(run: Run, config: Config, sample: Log) -> Plan:
    rule = dict(
        flatten(sample.rule.settings.model_dump(mode="json", exclude_defaults=True), "input.")
    )
    location = config.calibration.sample and format_location(config.calibration.sample)
    return Plan(
        stage="calibrate",
        settings={"seed": config.seed, "calibration.sample": location, **rule},
        upstream={"train": run.completed("train").digest},
        sources=sample.fingerprint,
    )


def calibrate(run: Run, sample: Log, plan: Plan) -> None:
    started = time.monotonic()
    model = StoredModel(run, manifest=run.completed("train"))
    model.is_being_calibrated = True
    vectors = np.asarray(model.get_trained_vectors("Calibration"))
    sample.announce()
    rows, user_ids, cautions = match_sample(read_sample(sample), model, sample.first.file)
    for caution in cautions:
        log.warning(caution)
    cells = {"user": user_ids.take(rows.user), "item": rows.item}
    folder, files, later = name_next_folder(run, "calibrate"), {}, dict[str, Any]()

    items, numbers = np.unique(rows.item, return_inverse=True)
    trend = to_numpy(model.items["trend"]) if "trend" in model.items.column_names else None
    features = Features(to_numpy(model.items["count"]), vectors, trend)
    rows, rng = rows._replace(item=numbers), np.random.default_rng(plan.settings["seed"])
    with threadpool_limits(1):  # The products are too small to share.
        choice = choose(rows, features.of(items), rng, features.biases)
        low, high = (choice.gain + z * choice.error for z in (-1.96, 1.96))
        if applied := bool(low > 0 and rows.click.sum() >= _ENOUGH_CLICKS):
            best = fit(rows, features.of(items), choice.strength, features.biases)
            later = {
                "slope": best.slope,
                "for_added": features.fit_unclicked(best.weights).tolist(),
            }
            served = np.asarray(model.item_vectors)
            blocks = _apply_fit(served, features, items, best)
            columns = {"vector": Matrix(served.shape[1] + 1, blocks)}
            files[f"{folder}/{ITEMS}"] = write_arrow(
                run, f"{folder}/{ITEMS}", len(vectors), columns
            )
    files[f"{folder}/{SAMPLE}"] = run.write(f"{folder}/{SAMPLE}", encode_arrow(cells))
    summary = CalibrationSummary(
        folder=folder,
        sample=format_location(str(sample.first.file)),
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
    publish_version(run, build_manifest(plan, files, summary, started))


def _apply_fit(vectors: Array, features: Features, sampled: Array, best: Fit) -> Iterator[Array]:
    for span in split_rows(*vectors.shape):
        block = slice(span.start, span.stop)
        offsets = features.of(block) @ best.weights
        here = slice(*np.searchsorted(sampled, [span.start, span.stop]))
        offsets[sampled[here] - span.start] += best.item_effects[here]
        yield CalibrationLayer(best.slope).apply_to_items(vectors[block], offsets)
