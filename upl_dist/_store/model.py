"""The files of a trained model: Arrow tables that can be memory-mapped.

A model holds its own ids and clicks and sits in a numbered folder, so it stays whole and usable
while the run's other stages are redone, until a newer model's manifest replaces its own.

A calibration lies beside the model and leaves its files alone. It scales the item vectors and
gives them one more coordinate, opposite which every user has a 1. Added items lie beside it too,
and are numbered on from its own.
"""

import logging
import os
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pyarrow as pa

from upl_dist._config import Config
from upl_dist._config.stored import restored
from upl_dist._errors import UplError
from upl_dist._method import Array
from upl_dist._method.terms import unclicked_offset, with_coordinate
from upl_dist._store.arrays import to_numpy, to_table, whole
from upl_dist._store.large import mapped_table, matrix_rows, table_blocks, verify
from upl_dist._store.manifest import Manifest, ModelStage
from upl_dist._store.run import Run
from upl_dist._store.stacked import Stacked, Vectors
from upl_dist._store.summaries import AdditionsSummary, CalibrationSummary, ModelSummary

log = logging.getLogger(__name__)

FOLDERS: dict[ModelStage, str] = {"relevance": "relevance", "train": "model"}
ITEMS = "items.arrow"
LAYERS = "layers.arrow"
SAMPLE = "sample.arrow"
PREDICTOR = "predictor.arrow"
ADDED_TEXT = "text.arrow"


def users_file(bucket: int) -> str:
    return f"users-{bucket:05}.arrow"


def calibration_of(run: Run, model: Manifest[ModelSummary]) -> Manifest[CalibrationSummary] | None:
    """The run's calibration, if it was fitted to this model."""
    found = run.manifest("calibrate")
    return found if found and found.upstream["train"] == model.digest else None


def additions_of(run: Run, model: Manifest[ModelSummary]) -> Manifest[AdditionsSummary] | None:
    """The items that were added to this model, if any."""
    found = run.manifest("additions")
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
        additions: Manifest[AdditionsSummary] | None = None,
    ) -> None:
        """With a `manifest`, open that very model with what is given, whatever has come since."""
        self.run = run
        self.manifest = manifest or run.completed(stage)
        self.summary = self.manifest.summary
        self.buckets = self.summary.buckets
        self.calibration, self.additions, terms = calibration, additions, self.summary.terms
        self._direction = np.array(terms.direction) if terms and terms.direction else None
        if stage == "train" and not manifest:
            self.calibration = calibration_of(run, self.manifest)
            self.additions = additions_of(run, self.manifest)
        self._added = self._read(ITEMS, self.additions) if self.additions else None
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
        beside = self.calibration, self.additions
        return StoredModel, (self.run, self.manifest.stage, self.manifest, *beside)

    @property
    def digest(self) -> str:
        return "".join(
            own.digest for own in (self.manifest, self.calibration, self.additions) if own
        )

    def judged(self) -> "StoredModel":
        """The model as it was before it learnt from its held-out clicks, if it did."""
        if not (before := self.summary.judged):
            return self
        summary = self.summary.model_copy(update=dict(before) | {"judged": None})
        return StoredModel(self.run, manifest=self.manifest.model_copy(update={"summary": summary}))

    @property
    def item_vectors(self) -> Vectors:
        """Those that scores come from. The tables below hold the vectors as trained."""
        own = to_numpy(self._own_items["vector" if self._direction is None else "scored"])
        if self._calibrated is not None:
            own = to_numpy(self._calibrated["vector"])
        return own if self._added is None else Stacked(own, self._added_as_scored)

    @cached_property
    def _added_as_scored(self) -> Array:
        assert self._added is not None
        vectors = trained = to_numpy(self._added["vector"])
        if self._direction is not None and (terms := self.summary.terms):
            vectors = with_coordinate(trained, self._direction, unclicked_offset(terms.popularity))
        if self._calibrated is not None and self.calibration:
            fit = self.calibration.summary
            offsets = trained @ fit.for_added[:-1] + fit.for_added[-1]
            vectors = np.column_stack([fit.slope * vectors, offsets]).astype(np.float32)
        return vectors

    @property
    def logged_items(self) -> int:
        """How many of the items, from the first, the log has."""
        return self.summary.catalogue.logged if self.summary.catalogue else len(self._own_items)

    @property
    def sorted_runs(self) -> list[range]:
        """The runs of items within which the ids ascend."""
        ends = 0, self.logged_items, len(self._own_items), len(self.items)
        return list(filter(None, starmap(range, pairwise(ends))))

    def added_text(self) -> pa.Table:
        return self._read(ADDED_TEXT, self.additions)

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
        With added items, the vectors are left out: `matrix` has them.
        """
        own = self._own_items
        if self._added is None:
            return own
        columns = {"id": pa.concat_arrays([whole(own["id"]), whole(self._added["id"])])}
        for name in {"count", "theta", "recent", "trend"} & set(own.column_names):
            columns[name] = np.pad(to_numpy(own[name]), (0, len(self._added)))
        return to_table(columns)

    @cached_property
    def _own_items(self) -> pa.Table:
        return self._read(ITEMS)

    def matrix(self, column: str) -> Array:
        """Of the items that were not added."""
        return to_numpy(self._own_items[column])

    def item_blocks(self) -> Iterator[tuple[range, pa.Table]]:
        """The rows of `items`, for one pass that leaves none of them in memory."""
        name = f"{self.summary.folder}/{ITEMS}"
        with self.run.mending(self.manifest.stage):
            yield from table_blocks(self.run, name, self.manifest.files[name])
        if self._added is not None:
            yield self.sorted_runs[-1], self._added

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

    def vectors_for(self, purpose: str) -> Vectors:
        """The trained item vectors, for a purpose that needs the score to be their dot product."""
        if self.layers is not None:
            raise UplError(
                f"{purpose} needs plain vectors, and {self.run} has an MLP ranker. "
                "Train with train.ranker=mf."
            )
        own = self.matrix("vector")
        return own if self._added is None else Stacked(own, to_numpy(self._added["vector"]))

    def users(self, bucket: int, keep: bool = False) -> pa.Table:
        """id, vector and accumulator. A ranker adds the lists clicks and held_out."""
        return (self._table if keep else self._read)(users_file(bucket))

    def _read(self, file: str, manifest: Manifest[Any] | None = None) -> pa.Table:
        return _read(self.run, manifest or self.manifest, file)
