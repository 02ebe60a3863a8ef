"""Writes added items as a segment, and reads their cells back for a later segment or model."""

import logging
import time
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._features.encoder import Encoder
from upl_dist._features.packing import pack, unpack_text, unpack_tokens
from upl_dist._features.survey import concat_rows, from_bytes, to_bytes
from upl_dist._features.tokens import list_shown_names
from upl_dist._logs.catalogue import Layout, Rows
from upl_dist._logs.tally import Tally, quote
from upl_dist._method import Array
from upl_dist._method.ridge import Predictor
from upl_dist._store.added_items import CELLS, TEXT, VECTORS, AddedItems
from upl_dist._store.arrays import decode_arrow, encode_arrow, to_numpy
from upl_dist._store.catalogue import ENCODER
from upl_dist._store.folder import Stamp
from upl_dist._store.manifest import Manifest, Plan, build_manifest
from upl_dist._store.model import StoredModel
from upl_dist._store.model_files import PREDICTOR
from upl_dist._store.summaries import AdditionsSummary, Segment
from upl_dist._store.versions import name_next_folder

log = logging.getLogger(__name__)

MOST_ROWS = 1_000_000
_ROWS_AT_ONCE = 32_768


def check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise UplError(
            f"A model takes {MOST_ROWS:,} rows of added items, as one process holds them. Put "
            "these in features.items and run again."
        )


def read_encoder(model: StoredModel) -> Encoder:
    return Encoder.model_validate_json(_read_model_file(model, ENCODER).to_pybytes())


def arrange_columns(encoder: Encoder, rows: Rows) -> Rows:
    """Give them the catalogue's columns."""
    layout = Layout("", encoder.names, encoder.id)
    return layout.rows(rows.cells | {encoder.id: rows.ids}, Tally())


def read_cells(added: AddedItems, segment: Segment) -> Rows:
    return from_bytes(added.run.read_output(added.manifest, f"{segment.folder}/{CELLS}"))


def keep_latest(parts: Sequence[Rows]) -> Rows:
    """Each item's rows from the last part that has any. All have the same columns."""
    merged = parts[-1]
    for part in reversed(parts[:-1]):
        kept = np.flatnonzero(pc.invert(pc.is_in(part.ids, merged.ids)))
        merged = concat_rows([part.take(kept), merged])
    return merged


def write_segment(
    model: StoredModel,
    rows: Rows,
    items: int,
    earlier: Manifest[AdditionsSummary] | None = None,
    kept: Sequence[Segment] = (),
    vectors: Array | None = None,
) -> Manifest[AdditionsSummary]:
    """Returns the unpublished version that has the `kept` segments of `earlier`, and then this.

    `items` counts those of all. `vectors` are in order of id, and stand in for a prediction.
    """
    run, started, ids = model.run, time.monotonic(), rows.ids.unique().sort()
    check_size(len(rows.ids))
    texts: dict[str, pa.Array] = {}
    if vectors is None:
        vectors, texts = _predict(model, rows, ids)
    contents = {
        CELLS: to_bytes(rows),
        VECTORS: encode_arrow({"id": ids, "vector": vectors}),
        TEXT: encode_arrow({"": ids, **texts}),
    }
    folder, files = name_next_folder(run, "additions"), dict[str, Stamp]()
    for file, data in contents.items():
        files[f"{folder}/{file}"] = run.write(f"{folder}/{file}", data)
        for name in (f"{segment.folder}/{file}" for segment in kept):
            assert earlier
            files[name] = earlier.files[name]
    segments = [*kept, Segment(folder=folder, rows=len(rows.ids))]
    summary = AdditionsSummary(folder=folder, items=items, segments=segments)
    plan = Plan(stage="additions", settings={}, upstream={"train": model.manifest.digest})
    return build_manifest(plan, files, summary, started)


def _read_model_file(model: StoredModel, file: str) -> pa.Buffer:
    return model.run.read_output(model.manifest, f"{model.summary.folder}/{file}")


def _predict(model: StoredModel, rows: Rows, ids: pa.Array) -> tuple[Array, dict[str, pa.Array]]:
    encoder, tally = read_encoder(model), Tally()
    blocks = np.array_split(np.arange(len(rows.ids)), len(rows.ids) // _ROWS_AT_ONCE + 1)
    packed = pa.Table.from_batches([pack(encoder.columns, rows.take(b), tally) for b in blocks])
    tally.check()
    row = to_numpy(pc.index_in(rows.ids, ids))
    features = encoder.matrix(unpack_tokens(packed, row), len(ids))
    if len(blank := np.flatnonzero(np.diff(features.indptr) == 0)):
        log.warning(
            "%s added items, such as %s, have no feature that the model knows. They get the "
            "average item's vector.",
            *(f"{len(blank):,}", quote(ids[blank[0]].as_py())),
        )
    stored = to_numpy(decode_arrow(_read_model_file(model, PREDICTOR))["vector"])
    assert model.summary.catalogue
    length = model.summary.objective.length * model.summary.catalogue.new_item_scale
    vectors = Predictor(stored[0], stored[1:], length=length)(features)
    return vectors, unpack_text(packed, row, list_shown_names(encoder.columns))
