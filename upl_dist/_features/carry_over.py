"""Carries added items over to a new model, before that is published."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._features.segments import (
    arrange_columns,
    keep_latest,
    read_cells,
    read_encoder,
    write_segment,
)
from upl_dist._logs.catalogue import Rows
from upl_dist._method.rankers import clear_last
from upl_dist._serving.ids.lookup import find_items
from upl_dist._store.added_items import AddedItems
from upl_dist._store.arrays import as_one_chunk, to_numpy
from upl_dist._store.manifest import Manifest
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._store.summaries import AdditionsSummary, ModelSummary
from upl_dist._store.versions import find_current, find_layer

log = logging.getLogger(__name__)


def carry_over(
    run: Run, model: Manifest[ModelSummary], earlier: Run | None
) -> Manifest[ModelSummary]:
    """Returns the model with what was added to its warm start, and to this run's last model.

    The earlier run's items are taken once. After that, this run's additions and `--undo` decide.
    """
    previous = find_current(run, "train")
    carried_from = previous.summary.carried_from if previous else None
    sources = []
    theirs = earlier and find_layer(earlier, "additions", earlier.completed("train"))
    if earlier and theirs and earlier != run and theirs.digest != carried_from:
        sources.append(AddedItems(earlier, theirs))
        carried_from = theirs.digest
    if previous and (ours := find_layer(run, "additions", previous)):
        sources.append(AddedItems(run, ours))
    summary = model.summary.model_copy(update={"carried_from": carried_from})
    model = model.model_copy(update={"summary": summary})
    if not sources:
        return model
    if not (summary.catalogue or earlier):
        log.warning(
            "The %s added items are left out: without features.items they can get no new vectors.",
            f"{len(sources[0]):,}",
        )
        return model
    write = _predict_again if summary.catalogue else _keep_vectors
    if not (added := write(StoredModel(run, manifest=model), sources)):
        return model
    log.info("train: carried over %s added items.", f"{added.summary.items:,}")
    return model.model_copy(update={"layers": {"additions": added.model_dump(mode="json")}})


def _predict_again(
    model: StoredModel, sources: list[AddedItems]
) -> Manifest[AdditionsSummary] | None:
    encoder = read_encoder(model)
    parts = [arrange_columns(encoder, rows) for rows in _read_all_cells(sources)]
    rows = _drop_known(model, keep_latest(parts))
    return write_segment(model, rows, len(rows.ids.unique())) if len(rows.ids) else None


def _keep_vectors(
    model: StoredModel, sources: list[AddedItems]
) -> Manifest[AdditionsSummary] | None:
    """Their cells go with them, for a later model that has a catalogue again."""
    width = model.config.train.dim
    for added in sources:
        if added.vectors.shape[1] != width:
            log.warning(
                "The %s added items of %s are left out: their vectors have another length, and "
                "without features.items they can get no new ones.",
                *(f"{len(added):,}", added.run),
            )
    sources = [added for added in sources if added.vectors.shape[1] == width]
    if not sources:
        return None
    rows = _drop_known(model, keep_latest(_unite_columns(_read_all_cells(sources))))
    if not len(rows.ids):
        return None
    log.warning("Without features.items, added items keep their vectors, which will go stale.")
    stored = pa.concat_tables(added.table for added in reversed(sources))
    ids = rows.ids.unique().sort()
    latest = stored.take(pc.index_in(ids, as_one_chunk(stored["id"])))
    vectors = clear_last(to_numpy(latest["vector"]), model.summary.reserved)
    return write_segment(model, rows, len(ids), vectors=vectors)


def _read_all_cells(sources: list[AddedItems]) -> list[Rows]:
    return [read_cells(added, segment) for added in sources for segment in added.segments]


def _unite_columns(parts: list[Rows]) -> list[Rows]:
    names = dict.fromkeys(name for part in parts for name in part.cells)

    def fill(part: Rows) -> Rows:
        blank = pa.nulls(len(part.ids), pa.string())
        return Rows(part.ids, {name: part.cells.get(name, blank) for name in names})

    return list(map(fill, parts))


def _drop_known(model: StoredModel, rows: Rows) -> Rows:
    return rows.take(np.flatnonzero(find_items(model, rows.ids.to_pylist()) < 0))
