"""The files of a trained model: Arrow tables that can be memory-mapped.

A model holds its own ids and clicks and sits in a numbered folder, so it stays whole and usable
while the run's other stages are redone, until a newer model's manifest replaces its own.

A calibration lies beside the model and leaves its files alone. It scales the item vectors and
gives them one more coordinate, opposite which every user has a 1.
"""

import logging
import os
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from upl_dist._config import Config
from upl_dist._config.stored import restored
from upl_dist._errors import UplError
from upl_dist._method import Array
from upl_dist._method.terms import with_coordinate
from upl_dist._store.arrays import to_numpy
from upl_dist._store.large import mapped_table, matrix_rows, table_blocks, verify
from upl_dist._store.manifest import Manifest, ModelStage
from upl_dist._store.run import Run
from upl_dist._store.summaries import CalibrationSummary, ModelSummary

log = logging.getLogger(__name__)

FOLDERS: dict[ModelStage, str] = {"relevance": "relevance", "train": "model"}
ITEMS = "items.arrow"
LAYERS = "layers.arrow"
SAMPLE = "sample.arrow"


def users_file(bucket: int) -> str:
    return f"users-{bucket:05}.arrow"


def calibration_of(run: Run, model: Manifest[ModelSummary]) -> Manifest[CalibrationSummary] | None:
    """The run's calibration, if it was fitted to this model."""
    found = run.manifest("calibrate")
    return found if found and found.upstream["train"] == model.digest else None


def stale_calibration(run: Run) -> str | None:
    """A warning, if the run has been retrained since it was calibrated."""
    if not run.manifest("calibrate") or calibration_of(run, run.completed("train")):
        return None
    return (
        f"The calibration of {run} is stale, as the model has been retrained. It is not used "
        "until `upl calibrate` or calibration.sample redoes it; --undo removes it."
    )


def _read(run: Run, manifest: Manifest[Any], file: str) -> pa.Table:
    name = f"{manifest.summary.folder}/{file}"
    with run.mending(manifest.stage):
        return mapped_table(run, name, manifest.files[name])


class StoredModel:
    def __init__(
        self,
        run: Run,
        stage: ModelStage = "train",
        manifest: Manifest[ModelSummary] | None = None,
        calibration: Manifest[CalibrationSummary] | None = None,
    ) -> None:
        """With a `manifest`, open that very model and `calibration`, whatever has come since."""
        self.run = run
        self.manifest = manifest or run.completed(stage)
        self.summary = self.manifest.summary
        self.buckets = self.summary.buckets
        self.calibration, terms = calibration, self.summary.terms
        self._direction = np.array(terms.direction) if terms and terms.direction else None
        if stage == "train" and not manifest:
            self.calibration = calibration_of(run, self.manifest)
        self._calibrated = None
        if self.calibration and self.calibration.summary.applied:
            self._calibrated = self._read(ITEMS, self.calibration)  # Before it can be undone.
        # A mapping costs no memory of its own, and a download does.
        # A cache of a bound method would keep this model alive until the garbage collector came.
        self._table = lru_cache(1024 if run.is_local else 4)(partial(_read, run, self.manifest))

    @classmethod
    def to_serve(cls, location: str | os.PathLike[str]) -> "StoredModel":
        run = Run.open(location)
        if warning := stale_calibration(run):
            log.warning(warning)
        return cls(run)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredModel, (self.run, self.manifest.stage, self.manifest, self.calibration)

    @property
    def digest(self) -> str:
        return self.manifest.digest + (self.calibration.digest if self.calibration else "")

    def judged(self) -> "StoredModel":
        """The model as it was before it learnt from its held-out clicks, if it did."""
        if not (before := self.summary.judged):
            return self
        summary = self.summary.model_copy(update=dict(before) | {"judged": None})
        return StoredModel(self.run, manifest=self.manifest.model_copy(update={"summary": summary}))

    @property
    def item_vectors(self) -> Array:
        """Those that scores come from. The tables below hold the vectors as trained."""
        if self._calibrated is not None:
            return to_numpy(self._calibrated["vector"])
        return to_numpy(self.items["vector" if self._direction is None else "scored"])

    def user_vectors(self, trained: Array) -> Array:
        """What users with these trained vectors are scored by."""
        if self._direction is not None:
            trained = with_coordinate(trained, self._direction, 1)
        if self._calibrated is None:
            return trained
        return np.concatenate([trained, np.ones_like(trained[..., :1])], axis=-1)

    def sample(self) -> pa.Table | None:
        """The user id and item index of each row that the calibration was fitted on."""
        return self._read(SAMPLE, self.calibration) if self.calibration else None

    @cached_property
    def items(self) -> pa.Table:
        """id, vector and accumulator. A ranker adds count and theta, and may add others.

        Those are relevance for UPL, recent and trend with times, and scored with terms.
        """
        return self._read(ITEMS)

    def item_blocks(self) -> Iterator[tuple[range, pa.Table]]:
        """The rows of `items`, for one pass that leaves none of them in memory."""
        name = f"{self.summary.folder}/{ITEMS}"
        with self.run.mending(self.manifest.stage):
            yield from table_blocks(self.run, name, self.manifest.files[name])

    def verify_items(self) -> None:
        """Do this once for all who then use `item_runs`."""
        name = f"{self.summary.folder}/{ITEMS}"
        with self.run.mending(self.manifest.stage):
            verify(self.run, name, self.manifest.files[name])

    def item_runs(self, runs: Iterable[range]) -> Array:
        """The trained vectors of some runs of items, for which only they are read."""
        with self.run.mending(self.manifest.stage):
            return matrix_rows(self.run, f"{self.summary.folder}/{ITEMS}", "vector", runs)

    @cached_property
    def layers(self) -> Array | None:
        """The MLP's weights, or None for a dot product."""
        return to_numpy(self._read(LAYERS)["vector"]) if self.summary.ranker == "mlp" else None

    @cached_property
    def config(self) -> Config:
        """The settings that it was trained with."""
        return restored(self.summary.config)

    def vectors_for(self, purpose: str) -> Array:
        """The trained item vectors, for a purpose that needs the score to be their dot product."""
        if self.layers is not None:
            raise UplError(
                f"{purpose} needs plain vectors, and {self.run} has an MLP ranker. "
                "Train with train.ranker=mf."
            )
        return to_numpy(self.items["vector"])

    def users(self, bucket: int, keep: bool = False) -> pa.Table:
        """id, vector and accumulator. A ranker adds the lists clicks and held_out."""
        return (self._table if keep else self._read)(users_file(bucket))

    def _read(self, file: str, manifest: Manifest[Any] | None = None) -> pa.Table:
        return _read(self.run, manifest or self.manifest, file)
