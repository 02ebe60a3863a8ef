"""Adds items to a trained model by their features, or removes them again."""

import contextlib
import logging
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._config import Config
from upl_dist._config.features import FeatureSettings
from upl_dist._features.encoder import Encoder
from upl_dist._features.segments import (
    MOST_ROWS,
    arrange_columns,
    check_size,
    keep_latest,
    read_cells,
    read_encoder,
    write_segment,
)
from upl_dist._features.survey import as_text, concat_rows
from upl_dist._logs.catalogue import Catalogue, Rows, check_rows, open_catalogue
from upl_dist._logs.columns import naming
from upl_dist._logs.files import Cut
from upl_dist._logs.tally import Tally, quote
from upl_dist._serving.ids.respelling import match_items
from upl_dist._serving.ids.run_ids import describe_ids
from upl_dist._store.added_items import CELLS, AddedItems
from upl_dist._store.manifest import Manifest
from upl_dist._store.model import StoredModel
from upl_dist._store.run import Run
from upl_dist._store.summaries import AdditionsSummary
from upl_dist._store.versions import find_layer, list_folders, publish_version, withdraw_layer

log = logging.getLogger(__name__)


def add_items(run: Run, location: str, config: Config, given: Collection[str]) -> None:
    """`given` are the settings that were set for this file. Someone must hold the run's lock."""
    model = StoredModel(run, manifest=run.completed("train"))
    if not model.summary.catalogue:
        raise UplError(
            f"{run} was trained without a catalogue, so features say nothing about its items. "
            "Run it again with features.items."
        )
    encoder = read_encoder(model)
    opened = _open_file(location, model, encoder, config, given)
    rows, known = _read_new_rows(model, encoder, location, opened)
    if known:
        log.info("add-items: the model has %s of these rows' items, and keeps them.", f"{known:,}")
    if not len(rows.ids):
        log.info("add-items: %s has no new item.", location)
        return
    ids = rows.ids.unique()
    if earlier := find_layer(run, "additions", model.manifest):
        manifest = _extend(model, AddedItems(run, earlier), rows, encoder)
    else:
        manifest = write_segment(model, rows, len(ids))
    publish_version(run, manifest)
    total = manifest.summary.items
    log.info("add-items: added %s items, which makes %s.", f"{len(ids):,}", f"{total:,}")


def undo(run: Run) -> bool:
    """Whether there were any. Of their files, only what an open model may read is kept."""
    found = withdraw_layer(run, "additions")
    for folder in list_folders(run, "additions"):
        run.remove(f"{folder}/{CELLS}")
    return found


def _extend(
    model: StoredModel, added: AddedItems, rows: Rows, encoder: Encoder
) -> Manifest[AdditionsSummary]:
    """The new segment takes in those before it that are no larger, so that they stay few."""
    items = len(pa.concat_arrays([added.list_ids(), rows.ids.cast(pa.string())]).unique())
    kept = list(added.segments)
    while kept:
        is_too_many = len(rows.ids) + sum(segment.rows for segment in kept) > MOST_ROWS
        if kept[-1].rows > len(rows.ids) and not is_too_many:
            break
        rows = keep_latest([arrange_columns(encoder, read_cells(added, kept.pop())), rows])
    return write_segment(model, rows, items, added.manifest, kept)


def _open_file(
    location: str, model: StoredModel, encoder: Encoder, config: Config, given: Collection[str]
) -> Catalogue:
    """As the catalogue was read, unless the file shows by its names that it is another kind."""
    settings, logged = config.features, describe_ids(model, config.input)
    kept = {key.removeprefix("features.") for key in given} | {"encoding", "max_bad_rows"}
    evident = FeatureSettings(items=location, **settings.model_dump(include=kept - {"items"}))
    as_catalogue = logged._replace(columns={"item": encoder.id})
    with contextlib.suppress(UplError):
        opened = open_catalogue(location, evident, as_catalogue, are_new=True)
        if not naming.find_named(encoder.id, opened.layout.names):
            opened = open_catalogue(location, evident, logged, are_new=True)
        if opened.first.has_header:
            return opened
    settings = evident if settings.format == "table" else settings
    return open_catalogue(location, settings, as_catalogue, are_new=True)


def _read_new_rows(
    model: StoredModel, encoder: Encoder, location: str, opened: Catalogue
) -> tuple[Rows, int]:
    """Also how many rows are of items that the model has."""
    layout, tally = opened.layout, Tally(opened.settings.max_bad_rows)
    used = [n for c in encoder.columns if c.kind != "ignore" for n in c.parts or [c.name]]
    missing = [name for name in used if not naming.find_named(name, layout.others)]
    if len(missing) == len(used):
        raise UplError(
            f"{location} has none of the model's columns, {quote(used)}. "
            + naming.describe_names(layout.names)
        )
    if missing:
        log.warning("%s lacks the columns %s, which count as empty.", location, quote(missing))
    parts, known = [], 0
    for rows in (rows for file in opened.files for rows in opened.read(file, Cut(), tally)):
        new = np.flatnonzero(match_items(model, rows.ids.to_pylist()) < 0)
        known += len(rows.ids) - len(new)
        parts.append(as_text(arrange_columns(encoder, rows.take(new))))
        check_size(sum(len(part.ids) for part in parts))
    check_rows(tally, location)
    return concat_rows(parts), known
