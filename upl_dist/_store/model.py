"""A trained model, with its calibration and added items, as lists are made from it.

A model holds its own ids and clicks, so it stays usable while the run's other stages are redone.
Its calibration and added items are versions of their own, and leave its files alone. Added items
are numbered on from the model's.
"""

import logging
import numbers
import os
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._config.schema import find_obstacle_to_dial
from upl_dist._config.stored import restore_config
from upl_dist._method import Array
from upl_dist._method.biases import compute_unclicked_bias
from upl_dist._method.score_layers import BiasLayer, CalibrationLayer
from upl_dist._store.added_items import AddedItems
from upl_dist._store.arrays import as_one_chunk, to_numpy, to_table
from upl_dist._store.large import read_matrix_rows, read_table_blocks, split_rows, verify
from upl_dist._store.manifest import Manifest, ModelStage
from upl_dist._store.model_files import (
    ITEMS,
    LAYERS,
    SALES,
    SAMPLE,
    map_file,
    map_users,
    name_rows_file,
)
from upl_dist._store.pointer import open_run_to_read
from upl_dist._store.run import Run
from upl_dist._store.served import ServedRun
from upl_dist._store.spellings import find_shapes
from upl_dist._store.stacked import Stacked, Vectors
from upl_dist._store.summaries import AdditionsSummary, CalibrationSummary, ModelSummary
from upl_dist._store.versions import find_layer

log = logging.getLogger(__name__)

_FROM_CLICKS = {"count", "theta", "recent", "established", "trend"}  # An added item has 0 in them.


def explain_stale_calibration(run: Run) -> str | None:
    """A warning, if the run has been retrained since it was calibrated."""
    if not run.manifest("calibrate") or find_layer(run, "calibrate", run.completed("train")):
        return None
    return (
        f"The calibration of {run} is stale, as the model has been retrained. It is not used "
        "until `upl calibrate` or calibration.sample redoes it; --undo removes it."
    )


class StoredModel:
    def __init__(
        self,
        run: Run,
        stage: ModelStage = "train",
        manifest: Manifest[ModelSummary] | None = None,
        calibration: Manifest[CalibrationSummary] | None = None,
        additions: Manifest[AdditionsSummary] | None = None,
        hold: bool = False,
    ) -> None:
        """With a `manifest`, open that very model with what is given, whatever has come since.

        With `hold`, a model on a disk goes on working if its files are removed.
        """
        self.run = run
        self.manifest = manifest or run.completed(stage)
        self.summary = self.manifest.summary
        self.buckets = self.summary.buckets
        self.calibration, self.additions = calibration, additions
        if not manifest and stage == "train":
            self.calibration = find_layer(run, "calibrate", self.manifest)
            self.additions = find_layer(run, "additions", self.manifest)
        if hold:
            names = (name for one in self._list_manifests() for name in one.files)
            unused = f"{self.summary.judged.folder}/" if self.summary.judged else ()
            self.run = run = ServedRun.hold(run, (n for n in names if not n.startswith(unused)))
        self.added = AddedItems(run, self.additions) if self.additions else None
        strengths = self.summary.terms
        self._bias_layer = strengths.layer if strengths else None
        self._newcomer_layer = strengths.newcomer_layer if strengths else None
        self._calibration_layer = None
        self._given_debias: float | None = None
        self._is_before_refit = self.is_being_calibrated = self._has_warned_of_dial = False
        if self.calibration and self.calibration.summary.applied:
            self._calibration_layer = CalibrationLayer(self.calibration.summary.slope)
            self._calibrated = self._read(ITEMS, self.calibration)
        self._item_shapes: list[set[str]] = []  # Its copies share it.
        # A mapping costs no memory of its own, and a download does.
        # A cache of a bound method would keep this model alive until the garbage collector came.
        cache = lru_cache(1024 if run.is_local else 4)
        self._table = cache(partial(map_file, run, self.manifest))
        self._kept_users = cache(partial(map_users, run, self.manifest))

    @classmethod
    def open_to_serve(cls, location: str | os.PathLike[str], hold: bool = True) -> "StoredModel":
        run = open_run_to_read(location)
        if warning := explain_stale_calibration(run):
            log.warning(warning)
        return cls(run, hold=hold)

    def __reduce__(self) -> tuple[Any, ...]:
        beside = self.calibration, self.additions
        arguments = (
            self.run,
            self.manifest.stage,
            self.manifest,
            *beside,
            isinstance(self.run, ServedRun),
        )
        return StoredModel, arguments, {"debias": self._given_debias}

    def __setstate__(self, state: dict[str, float | None]) -> None:
        self._set_debias(state["debias"])

    def with_debias(self, debias: float | None) -> "StoredModel":
        """The same model at another point of its dial, which changes only the users' vectors."""
        if debias is None:
            return self
        if isinstance(debias, bool) or not isinstance(debias, numbers.Real) or not 0 <= debias <= 1:
            raise UplError(f"debias must be a number from 0 to 1, not {debias!r}.")
        self._require_dial()
        turned = object.__new__(StoredModel)  # A copy would open and check every file again.
        vars(turned).update(vars(self))
        turned._set_debias(float(debias))
        return turned

    def _set_debias(self, debias: float | None) -> None:
        self._given_debias = debias
        if self._bias_layer and debias is not None:
            self._bias_layer = self._bias_layer._replace(debias=debias)

    def _require_dial(self) -> None:
        if obstacle := find_obstacle_to_dial(self.config):
            raise UplError(
                f"debias does not work with {obstacle}, which {self.run} was trained with. "
                "Train with method=upl, train.ranker=mf and train.debias=auto."
            )
        if self._calibration_layer:
            raise UplError(
                f"debias does not work with a calibration: a random sample has decided how much "
                f"of its biases {self.run} keeps. `upl calibrate --undo` gives the dial back."
            )
        if not (self._bias_layer or self._has_warned_of_dial):
            self._has_warned_of_dial = True
            log.warning("debias has no effect, as the score of %s has no biases.", self.run)

    @property
    def dial(self) -> BiasLayer | None:
        """The biases as they are served, if turning the dial changes anything."""
        has_dial = self.summary.terms and self.summary.terms.debias is not None
        return self._bias_layer if has_dial and not self._calibration_layer else None

    @property
    def digest(self) -> str:
        return "".join(manifest.digest for manifest in self._list_manifests())

    def _list_manifests(self) -> list[Manifest[Any]]:
        return [one for one in (self.manifest, self.calibration, self.additions) if one]

    def before_refit(self) -> "StoredModel":
        """The model as it was before it learnt from its held-out clicks, if it did."""
        if not (before := self.summary.judged):
            return self
        summary = self.summary.model_copy(update=dict(before) | {"judged": None})
        manifest = self.manifest.model_copy(update={"summary": summary})
        model = StoredModel(self.run, manifest=manifest, calibration=self.calibration)
        model._is_before_refit = True
        return model.with_debias(self._given_debias)

    @property
    def item_vectors(self) -> Vectors:
        """Those that scores come from. The model's own are stored with their layers applied."""
        stored = self._calibrated_vectors if self._calibration_layer else self._get_scored_vectors()
        return Stacked(stored, self._added_with_layers) if self.added else stored

    def _get_scored_vectors(self) -> Array:
        return self.matrix(self.summary.served_column)

    @cached_property
    def _calibrated_vectors(self) -> Array:
        """Those before the refit take the published ones' offsets."""
        assert self._calibration_layer
        published = to_numpy(self._calibrated["vector"])
        if not self._is_before_refit:
            return published
        return self._calibration_layer.apply_to_items(self._get_scored_vectors(), published[:, -1])

    @cached_property
    def _added_with_layers(self) -> Array:
        assert self.added
        trained = self.added.vectors
        if not (self._bias_layer or self._newcomer_layer or self._calibration_layer):
            return trained
        spans = split_rows(*trained.shape)
        return np.concatenate([self._apply_to_added(trained[s.start : s.stop]) for s in spans])

    def _apply_to_added(self, trained: Array) -> Array:
        vectors = trained
        if self._bias_layer and (strengths := self.summary.terms):
            bias = compute_unclicked_bias(strengths.popularity)
            vectors = self._bias_layer.apply_to_items(vectors, bias)
        if self._newcomer_layer:
            vectors = self._newcomer_layer.apply_to_items(vectors, 0)
        if self._calibration_layer and self.calibration:
            *weights, intercept = self.calibration.summary.for_added
            offsets = self._select_factors(trained) @ weights + intercept
            vectors = self._calibration_layer.apply_to_items(vectors, offsets)
        return vectors

    @property
    def logged_items(self) -> int:
        """How many of the items, from the first, the log has."""
        return self.summary.catalogue.logged if self.summary.catalogue else len(self._trained_items)

    @property
    def sorted_runs(self) -> list[range]:
        """The runs of items within which the ids ascend."""
        ends = 0, self.logged_items, len(self._trained_items), len(self.items)
        return list(filter(None, starmap(range, pairwise(ends))))

    def item_shapes(self) -> set[str]:
        """Of the item ids that are numbers. The first call passes over all ids."""
        if not self._item_shapes:
            self._item_shapes.append(find_shapes(self.items["id"]))
        return self._item_shapes[0]

    @property
    def has_newcomer_list(self) -> bool:
        """A calibration overrules it, as random traffic knows better what users like."""
        is_overruled = self._calibration_layer or self.is_being_calibrated
        return bool(self._newcomer_layer and not is_overruled)

    def read_user_vectors(self, users: pa.Table, rows: Array | slice = slice(None)) -> Array:
        """What some rows of a bucket of `users` are scored by."""
        is_newcomer = to_numpy(users["is_newcomer"])[rows].astype(bool)
        return self.apply_to_users(to_numpy(users["vector"])[rows], is_newcomer)

    @property
    def unknown_user_vector(self) -> Array:
        return self.apply_to_users(np.array(self.summary.mean_user, np.float32), is_newcomer=True)

    def apply_to_users(self, trained: Array, is_newcomer: Array | bool = False) -> Array:
        """What users with these vectors are scored by."""
        vectors = self._bias_layer.apply_to_users(trained) if self._bias_layer else trained
        if self._newcomer_layer:
            gets_their_list = is_newcomer & self.has_newcomer_list
            vectors = self._newcomer_layer.apply_to_users(vectors, gets_their_list)
        if self._calibration_layer:
            vectors = self._calibration_layer.apply_to_users(vectors)
        return vectors

    def read_sample(self) -> pa.Table | None:
        """The user id and item index of each row that the calibration was fitted on."""
        return self._read(SAMPLE, self.calibration) if self.calibration else None

    @cached_property
    def items(self) -> pa.Table:
        """id, vector and accumulator. A ranker adds count and theta, and may add others.

        Those are relevance for UPL, and recent, established and trend with times.
        With added items, the vectors are left out: `matrix` has them.
        """
        trained = self._trained_items
        if not self.added:
            return trained
        ids = [as_one_chunk(table["id"]) for table in (trained, self.added.table)]
        columns = {"id": pa.concat_arrays(ids)}
        for name in _FROM_CLICKS & set(trained.column_names):
            columns[name] = np.pad(to_numpy(trained[name]), (0, len(self.added)))
        return to_table(columns)

    @cached_property
    def _trained_items(self) -> pa.Table:
        return self._read(ITEMS)

    def matrix(self, column: str) -> Array:
        """Of the items that were not added."""
        return to_numpy(self._trained_items[column])

    def read_item_blocks(self) -> Iterator[tuple[range, pa.Table]]:
        """The rows of `items`, for one pass that leaves none of them in memory."""
        name = f"{self.summary.folder}/{ITEMS}"
        with self.run.suggest_fix(self.manifest.stage):
            yield from read_table_blocks(self.run, name, self.manifest.files[name])
        if self.added:
            yield self.sorted_runs[-1], self.added.table

    def verify_items(self) -> None:
        """Do this once for all who then use `read_item_runs`."""
        name = f"{self.summary.folder}/{ITEMS}"
        with self.run.suggest_fix(self.manifest.stage):
            verify(self.run, name, self.manifest.files[name])

    def read_item_runs(self, runs: Iterable[range]) -> Array:
        """The trained vectors of some runs of items, for which only they are read."""
        with self.run.suggest_fix(self.manifest.stage):
            return read_matrix_rows(self.run, f"{self.summary.folder}/{ITEMS}", "vector", runs)

    @cached_property
    def layers(self) -> Array | None:
        """The MLP's weights, or None for a dot product."""
        return to_numpy(self._read(LAYERS)["vector"]) if self.summary.ranker == "mlp" else None

    @cached_property
    def config(self) -> Config:
        """The settings that it was trained with."""
        return restore_config(self.summary.config)

    def get_trained_vectors(self, purpose: str) -> Vectors:
        """The items' trained coordinates, for a purpose that needs scores to be dot products."""
        if self.layers is not None:
            raise UplError(
                f"{purpose} needs plain vectors, and {self.run} has an MLP ranker. "
                "Train with train.ranker=mf."
            )
        own = self._select_factors(self.matrix("vector"))
        return Stacked(own, self._select_factors(self.added.vectors)) if self.added else own

    def _select_factors(self, vectors: Array) -> Array:
        return vectors[:, : vectors.shape[1] - self.summary.reserved]

    def users(self, bucket: int, keep: bool = False) -> pa.Table:
        """id, vector, accumulator and is_newcomer. A ranker adds the lists clicks and held_out."""
        return self._kept_users(bucket) if keep else map_users(self.run, self.manifest, bucket)

    def rows(self, bucket: int) -> pa.Table:
        """The columns of its users' interactions, and validation. It needs `summary.has_rows`."""
        return self._table(name_rows_file(bucket))

    @cached_property
    def sales(self) -> pa.Table:
        """What ranks repeats, for each logged item: from `training` rows alone, and from `all`."""
        return self._read(SALES)

    def _read(self, file: str, manifest: Manifest[Any] | None = None) -> pa.Table:
        return map_file(self.run, manifest or self.manifest, file)
