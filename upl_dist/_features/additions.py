"""Adds items to a trained model by their features, and carries them over a warm start.

Additions lie beside the model, as a calibration does, and one manifest makes them appear. They keep
their cells, from which a later model predicts their vectors again.
"""

import contextlib
import logging
import time
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config import Config
from upl_dist._config.features import FeatureSettings
from upl_dist._errors import UplError
from upl_dist._features.encoder import Encoder
from upl_dist._features.packing import pack, unpacked_text, unpacked_tokens
from upl_dist._features.survey import as_text, from_bytes, joined, to_bytes
from upl_dist._features.tokens import shown_names
from upl_dist._logs.catalogue import Catalogue, Layout, Rows, check_rows, open_catalogue
from upl_dist._logs.columns import naming
from upl_dist._logs.files import Cut
from upl_dist._logs.tally import Tally, quote
from upl_dist._method import Array
from upl_dist._method.ridge import Predictor
from upl_dist._serving.lookup import item_places
from upl_dist._store.arrays import arrow_bytes, arrow_table, to_numpy
from upl_dist._store.catalogue import ENCODER
from upl_dist._store.folder import Damaged
from upl_dist._store.manifest import Manifest, Plan
from upl_dist._store.model import ADDED_TEXT, ITEMS, PREDICTOR, StoredModel, additions_of
from upl_dist._store.run import Run
from upl_dist._store.summaries import AdditionsSummary

log = logging.getLogger(__name__)

_FOLDER, _CELLS = "additions", "cells.arrow"
_MOST_ROWS = 1_000_000


def add_items(run: Run, location: str, config: Config, given: Collection[str]) -> None:
    """`given` are the settings that were set for this file. Someone must hold the run's lock."""
    model = StoredModel(run, manifest=run.completed("train"))
    if not model.summary.catalogue:
        raise UplError(
            f"{run} was trained without a catalogue, so features say nothing about its items. "
            "Run it again with features.items."
        )
    encoder = _encoder(model)
    rows, known = _new_rows(model, encoder, location, _opened(location, encoder, config, given))
    if known:
        log.info("add-items: the model has %s of these rows' items, and keeps them.", f"{known:,}")
    if not len(rows.ids):
        log.info("add-items: %s has no new item.", location)
        return
    fresh = len(rows.ids.unique())
    if earlier := additions_of(run, model.manifest):
        before = _stored_rows(run, earlier, encoder)
        rows = joined(
            [before.take(np.flatnonzero(pc.invert(pc.is_in(before.ids, rows.ids)))), rows]
        )
    total = _publish(model, rows)
    log.info("add-items: added %s items, which makes %s.", f"{fresh:,}", f"{total:,}")


def undo(run: Run) -> bool:
    """Whether there were any. Their files stay for servers that have them open."""
    found = run.exists("manifests/additions.json")
    run.remove("manifests/additions.json")
    if found:
        run.forget_evaluation()
    return found


def carry_over(run: Run, warm_start: str) -> None:
    """Add what the earlier run had been given, as far as this one lacks it."""
    earlier = Run.open(warm_start)
    given = earlier.manifest("additions")
    if not given or (earlier != run and not additions_of(earlier, earlier.completed("train"))):
        return
    model = StoredModel(run, manifest=run.completed("train"))
    if additions_of(run, model.manifest):
        return
    encoder = _encoder(model) if model.summary.catalogue else None
    rows = _stored_rows(earlier, given, encoder)
    rows = rows.take(np.flatnonzero(item_places(model, rows.ids.to_pylist()) < 0))
    if not len(rows.ids):
        return
    vectors = None
    if not encoder:
        log.warning("Without features.items, added items keep their vectors, which will go stale.")
        old = _table(earlier, given, ITEMS)
        vectors = to_numpy(old.filter(pc.is_in(old["id"], rows.ids))["vector"])
    log.info("train: carried over %s added items.", f"{_publish(model, rows, vectors):,}")


def _encoder(model: StoredModel) -> Encoder:
    data = model.run.read_output(model.manifest, f"{model.summary.folder}/{ENCODER}")
    return Encoder.model_validate_json(data.to_pybytes())


def _table(run: Run, manifest: Manifest, file: str) -> pa.Table:
    return arrow_table(run.read_output(manifest, f"{manifest.summary.folder}/{file}"))


def _stored_rows(run: Run, manifest: Manifest, encoder: Encoder | None) -> Rows:
    rows = from_bytes(run.read_output(manifest, f"{manifest.summary.folder}/{_CELLS}"))
    return _in_columns_of(encoder, rows) if encoder else rows


def _in_columns_of(encoder: Encoder, rows: Rows) -> Rows:
    layout = Layout("", encoder.names, encoder.id)
    return layout.rows(rows.cells | {encoder.id: rows.ids}, Tally())


def _opened(location: str, encoder: Encoder, config: Config, given: Collection[str]) -> Catalogue:
    """As the catalogue was read, unless the file shows by its names that it is another kind."""
    settings, usual = config.features, [encoder.id, config.input.item]
    kept = {key.removeprefix("features.") for key in given} | {"encoding", "max_bad_rows"}
    evident = FeatureSettings(items=location, **settings.model_dump(include=kept - {"items"}))
    with contextlib.suppress(UplError):
        opened = open_catalogue(location, evident, usual)
        if opened.first.has_header:
            return opened
    return open_catalogue(location, evident if settings.format == "table" else settings, usual)


def _new_rows(
    model: StoredModel, encoder: Encoder, location: str, opened: Catalogue
) -> tuple[Rows, int]:
    """Also how many rows are of items that the model has."""
    layout, tally = opened.layout, Tally(opened.settings.max_bad_rows)
    used = [n for c in encoder.columns if c.kind != "ignore" for n in c.parts or [c.name]]
    missing = [name for name in used if not naming.named(name, layout.others)]
    if len(missing) == len(used):
        raise UplError(
            f"{location} has none of the model's columns, {quote(used)}. "
            + naming.listing(layout.names)
        )
    if missing:
        log.warning("%s lacks the columns %s, which count as empty.", location, quote(missing))
    parts, known = [], 0
    for rows in (rows for file in opened.files for rows in opened.read(file, Cut(), tally)):
        new = np.flatnonzero(item_places(model, rows.ids.to_pylist()) < 0)
        known += len(rows.ids) - len(new)
        parts.append(as_text(_in_columns_of(encoder, rows.take(new))))
        _check_size(sum(len(part.ids) for part in parts))
    check_rows(tally, location)
    return joined(parts), known


def _check_size(rows: int) -> None:
    if rows > _MOST_ROWS:
        raise UplError(
            f"A model takes {_MOST_ROWS:,} rows of added items, as one process holds them. Put "
            "these in features.items and run again."
        )


def _publish(model: StoredModel, rows: Rows, vectors: Array | None = None) -> int:
    """`vectors` are in order of id, and stand in for a prediction."""
    run, started, ids = model.run, time.monotonic(), rows.ids.unique().sort()
    texts: dict[str, pa.Array] = {}
    _check_size(len(rows.ids))
    if vectors is None:
        vectors, texts = _predicted(model, rows, ids)
    folder, contents = run.next_folder(_FOLDER), {_CELLS: to_bytes(rows)}
    contents[ITEMS] = arrow_bytes({"id": ids, "vector": vectors})
    contents[ADDED_TEXT] = arrow_bytes({"": ids, **texts})
    files = {f"{folder}/{n}": run.write(f"{folder}/{n}", data) for n, data in contents.items()}
    before = None
    with contextlib.suppress(Damaged):
        before = run.manifest("additions")
    plan = Plan(stage="additions", settings={}, upstream={"train": model.manifest.digest})
    run.publish(plan, files, AdditionsSummary(folder=folder, items=len(ids)), started)
    if before and before.upstream != plan.upstream:  # Until then a server may need any of them.
        run.prune(_FOLDER, {folder, before.summary.folder})
    run.forget_evaluation()
    return len(ids)


def _predicted(model: StoredModel, rows: Rows, ids: pa.Array) -> tuple[Array, dict[str, pa.Array]]:
    encoder, tally, size = _encoder(model), Tally(), 32_768
    blocks = np.array_split(np.arange(len(rows.ids)), len(rows.ids) // size + 1)
    packed = pa.Table.from_batches([pack(encoder.columns, rows.take(b), tally) for b in blocks])
    tally.check()
    row = to_numpy(pc.index_in(rows.ids, ids))
    features = encoder.matrix(unpacked_tokens(packed, row), len(ids))
    if len(blank := np.flatnonzero(np.diff(features.indptr) == 0)):
        log.warning(
            "%s added items, such as %s, have no feature that the model knows. They get the "
            "average item's vector.",
            *(f"{len(blank):,}", quote(ids[blank[0]].as_py())),
        )
    stored = to_numpy(_table(model.run, model.manifest, PREDICTOR)["vector"])
    assert model.summary.catalogue
    length = model.summary.objective.length * model.summary.catalogue.new_item_scale
    vectors = Predictor(stored[0], stored[1:], length=length)(features)
    return vectors, unpacked_text(packed, row, shown_names(encoder.columns))
