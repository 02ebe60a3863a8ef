"""Carries vectors over from an earlier run, by id."""

import logging
from bisect import bisect_left, bisect_right

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._errors import UplError
from upl_dist._method import Array
from upl_dist._method.rankers import scaled_to
from upl_dist._store.arrays import to_numpy
from upl_dist._store.manifest import ModelStage
from upl_dist._store.model import StoredModel, additions_of
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.state.embeddings import INITIAL_ACCUMULATOR
from upl_dist._training.state.tables import Tables
from upl_dist._training.task import Task

log = logging.getLogger(__name__)

# Fresh accumulators would let the first steps undo the vectors. Whole ones would only grow from
# day to day, until nothing could be learnt.
_ACCUMULATOR_KEPT = 0.25


def earlier_model(location: str, stage: ModelStage) -> StoredModel:
    """As it was judged, since the published one has seen clicks that are still held out."""
    run = Run.open(location)
    manifest = run.completed(stage)
    judged = StoredModel(run, stage, manifest).judged().manifest
    return StoredModel(run, stage, judged, additions=additions_of(run, manifest))


def start_warm(task: Task, prepared: Prepared, tables: Tables) -> None:
    if not (location := task.settings.warm_start):
        return
    run = Run.open(location)
    if task.stage == "relevance" and run.manifest("relevance") is None:
        log.warning("%s has no relevance model, so this one starts cold.", run)
        return
    earlier = earlier_model(location, task.stage)
    _check_shape(task, earlier)
    items = carry_over(earlier, task, prepared, tables)
    log.info("%s: %d of %d items start from %s.", task.stage, items, prepared.n_items, run)


def carry_over(earlier: StoredModel, task: Task, prepared: Prepared, tables: Tables) -> int:
    """Returns how many items the two have in common."""
    # The sums of one loss say nothing about the size of another's gradients.
    same_loss = bool(earlier.summary.objective.length) == bool(task.objective.length)
    ids, items, length = prepared.item_ids(), 0, task.objective.length
    for _, block in earlier.item_blocks():
        # Our ids are sorted, and so are long runs of theirs.
        start = bisect_left(ids, pc.min(block["id"]).as_py(), key=_text)
        stop = bisect_right(ids, pc.max(block["id"]).as_py(), key=_text)
        rows, columns = _matched(block, ids[start:stop], length, same_loss)
        tables.layout.write(rows + start, columns)
        items += len(rows)
    for bucket, span in tables.spans.items():
        ids = prepared.user_ids(bucket)
        for old in earlier.buckets.overlapping(prepared.buckets, bucket):
            rows, columns = _matched(earlier.users(old), ids, length, same_loss)
            tables.users.write(rows + span.start, columns)
    if tables.layers and earlier.layers is not None:
        tables.layers.write(range(tables.layers.rows), {"vector": earlier.layers})
    return items


def _check_shape(task: Task, earlier: StoredModel) -> None:
    before = earlier.manifest.settings
    keys = ["dim"] if task.stage == "relevance" else ["dim", "ranker", "hidden", "optimizer"]
    for key in keys:
        then, now = before[f"{task.stage}.{key}"], getattr(task.settings, key)
        if then != now:
            raise UplError(
                f"train.warm_start: {earlier.run} has {task.stage}.{key}={then}, not {now}. "
                "Use the same value, or start cold."
            )


def _text(scalar: pa.Scalar) -> str:
    return str(scalar.as_py())


def _matched(
    stored: pa.Table, ids: pa.Array, length: float, with_sums: bool
) -> tuple[Array, dict[str, Array]]:
    """Which of the ids the stored table has, and what they start from."""
    place = to_numpy(pc.index_in(ids, stored["id"]).fill_null(-1))
    rows = np.flatnonzero(place >= 0)
    columns = {"vector": scaled_to(length, to_numpy(stored["vector"])[place[rows]])}
    if with_sums and "accumulator" in stored.column_names:
        sums = to_numpy(stored["accumulator"])[place[rows]]
        columns["accumulator"] = np.maximum(sums * _ACCUMULATOR_KEPT, INITIAL_ACCUMULATOR)
    return rows, columns
