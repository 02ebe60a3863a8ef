"""The files of one checkpoint. Any number of workers can read them, in either layout."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import Diverged
from upl_dist._method import Array
from upl_dist._store.arrays import decode_arrow, encode_arrow, to_numpy
from upl_dist._store.folder import Stamp
from upl_dist._store.large import Matrix, Numbers, read_table_blocks, write_arrow
from upl_dist._store.model_files import LAYERS, name_users_file
from upl_dist._store.run import Run
from upl_dist._store.upgrade import upgrade_checkpoint_items
from upl_dist._training.state.embeddings import Table
from upl_dist._training.state.tables import Tables

# Adagrad's steps are bounded, so a wild learning rate gives huge numbers long before NaN.
LARGEST_SANE = 1e4
# A file of blocks names each row's item, and one of items holds them in order.
_ITEMS_FILE = re.compile(r"/(blocks|items)[^/]*\.arrow$")


def explain_divergence(stage: str) -> Diverged:
    return Diverged(f"Training diverged, and no model was saved. Lower {stage}.learning_rate.")


def write_tables(
    run: Run, folder: str, tables: Tables, stage: str, leads: bool
) -> dict[str, Stamp]:
    """This worker's files, which are not yet durable."""

    def check_finite(vectors: Array) -> Array:
        if not np.abs([vectors.min(initial=0), vectors.max(initial=0)]).max() < LARGEST_SANE:
            raise explain_divergence(stage)
        return vectors

    files, layout = {}, tables.layout
    for name, table, rows in _list_small_parts(folder, tables, layers=leads):
        columns: dict[str, Any] = table.read(rows)
        check_finite(columns["vector"])
        files[name] = run.write(name, encode_arrow(columns), durable=False)
    if layout.checkpoint_file:
        name, table = f"{folder}/{layout.checkpoint_file}", layout.table
        columns = {key: Matrix(v.shape[1], table.blocks(key)) for key, v in table.named.items()}
        columns["vector"] = Matrix(table.width, map(check_finite, table.blocks("vector")))
        if items := layout.list_row_items():
            columns["item"] = Numbers(np.int32, items)
        files[name] = write_arrow(run, name, table.rows, columns, durable=False)
    return files


def read_tables(
    run: Run, folder: str, tables: Tables, files: dict[str, Stamp], holdings: Any
) -> None:
    """Take this worker's rows. `holdings` are what the layout gave when the files were written."""
    for name, table, rows in _list_small_parts(folder, tables, layers=True):
        table.write(rows, _to_columns(decode_arrow(run.read(name, files[name]))))
    layout = tables.layout
    for name in [f"{folder}/{layout.checkpoint_file}"] if layout.adopt(holdings) else files:
        if _ITEMS_FILE.search(name):
            for span, block in read_table_blocks(run, name, files[name]):
                columns = _to_columns(upgrade_checkpoint_items(name, span, block))
                items = columns.pop("item", np.arange(span.start, span.stop))
                if items.min() < 0:
                    columns = {key: values[items >= 0] for key, values in columns.items()}
                layout.write(items[items >= 0], columns)


def _list_small_parts(
    folder: str, tables: Tables, layers: bool
) -> Iterator[tuple[str, Table, range]]:
    for bucket, rows in tables.spans.items():
        yield f"{folder}/{name_users_file(bucket)}", tables.users, rows
    if layers and (table := tables.layers):
        yield f"{folder}/{LAYERS}", table, range(table.rows)


def _to_columns(stored: pa.Table) -> dict[str, Array]:
    return {name: to_numpy(stored[name]) for name in stored.column_names}
