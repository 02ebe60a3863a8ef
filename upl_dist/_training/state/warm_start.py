"""Carries vectors over from an earlier run, by id."""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._data.interactions import Interactions
from upl_dist._data.splits import split_after_warm_start
from upl_dist._method import Array
from upl_dist._method.rankers import clear_last, scale_to_length
from upl_dist._serving.ids.lookup import find_items, find_users
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.arrays import to_numpy
from upl_dist._store.manifest import ModelStage
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._store.versions import find_layer
from upl_dist._training.loop.task import Task
from upl_dist._training.state.embeddings import INITIAL_ACCUMULATOR
from upl_dist._training.state.tables import Tables

log = logging.getLogger(__name__)

# Fresh accumulators would let the first steps undo the vectors. Whole ones would only grow from
# day to day, until nothing could be learnt.
_ACCUMULATOR_KEPT = 0.25


def _open_earlier_model(run: Run, stage: ModelStage) -> StoredModel:
    """As it was before its refit, since the published one has seen the held-out clicks."""
    manifest = run.completed(stage)
    validated = StoredModel(run, stage, manifest).before_refit().manifest
    return StoredModel(run, stage, validated, additions=find_layer(run, "additions", manifest))


def open_warm_start(
    config: Config, stage: ModelStage, shape: Mapping[str, Any]
) -> StoredModel | None:
    """What the stage starts from, if anything. It must have been trained with the `shape`."""
    if not config.train.warm_start:
        return None
    run = Run.open(config.train.warm_start)
    if run.manifest(stage) is None:
        log.warning("%s has no %s model, so this one starts cold.", run, stage)
        return None
    earlier = _open_earlier_model(run, stage)
    for key, now in shape.items():
        if (then := earlier.manifest.settings[f"{stage}.{key}"]) != now:
            raise UplError(
                f"train.warm_start: {run} has {stage}.{key}={then}, not {now}. "
                "Use the same value, or start cold."
            )
    return earlier


def copy_vectors(earlier: StoredModel, task: Task, prepared: Prepared, tables: Tables) -> int:
    """Returns how many items the two have in common."""
    # The sums of one loss say nothing about the size of another's gradients.
    same_loss = (earlier.summary.objective.loss == "softmax") == (task.objective.loss == "softmax")
    reserved = max(earlier.summary.reserved, len(task.reserved))

    def adapt(vectors: Array) -> Array:
        return scale_to_length(task.objective.length, clear_last(vectors, reserved))

    ids, items = prepared.read_item_ids(), 0
    for _, block in earlier.read_item_blocks():
        # Our ids are sorted, and so are long runs of theirs.
        start = bisect_left(ids, pc.min(block["id"]).as_py(), key=_as_text)
        stop = bisect_right(ids, pc.max(block["id"]).as_py(), key=_as_text)
        rows, columns = _match_ids(block, ids[start:stop], adapt, same_loss)
        tables.layout.write(rows + start, columns)
        items += len(rows)
    for bucket, span in tables.spans.items():
        ids = prepared.read_user_ids(bucket)
        for old in earlier.buckets.find_overlapping(prepared.buckets, bucket):
            rows, columns = _match_ids(earlier.users(old), ids, adapt, same_loss)
            tables.users.write(rows + span.start, columns)
    if tables.layers and earlier.layers is not None:
        tables.layers.write(range(tables.layers.rows), {"vector": earlier.layers})
    return items


def _as_text(scalar: pa.Scalar) -> str:
    return str(scalar.as_py())


def _match_ids(
    stored: pa.Table, ids: pa.Array, adapt: Callable[[Array], Array], with_sums: bool
) -> tuple[Array, dict[str, Array]]:
    """Which of the ids the stored table has, and what they start from."""
    place = to_numpy(pc.index_in(ids, stored["id"]).fill_null(-1))
    rows = np.flatnonzero(place >= 0)
    columns = {"vector": adapt(to_numpy(stored["vector"])[place[rows]])}
    if with_sums and "accumulator" in stored.column_names:
        sums = to_numpy(stored["accumulator"])[place[rows]]
        columns["accumulator"] = np.maximum(sums * _ACCUMULATOR_KEPT, INITIAL_ACCUMULATOR)
    return rows, columns


def open_clicks(run: Run, config: Config) -> Prepared:
    """A ranker's. Those that the model of a warm start learnt from are not held out."""
    if not config.train.warm_start:
        return Prepared(run)
    earlier = _open_earlier_model(Run.open(config.train.warm_start), "train")

    def was_learnt(bucket: int, clicks: Interactions) -> Array:
        rows, row = np.unique(clicks.user, return_inverse=True)
        users = find_users(earlier, prepared.read_user_ids(bucket).take(rows).to_pylist())
        items = find_items(earlier, prepared.item_ids.take(clicks.item).to_pylist())
        return np.asarray((items >= 0) & Cells(row, items.clip(0)).among(users.clicks))

    prepared = Prepared(run, split_after_warm_start(was_learnt))
    return prepared
