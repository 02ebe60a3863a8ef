"""The items that were added to a model, which are stored in segments and read as one table.

A segment has a row for each of its items, by id. A later one replaces an earlier one's items.
"""

from functools import cached_property

import numpy as np
import pyarrow as pa

from upl_dist._method import Array
from upl_dist._store.arrays import as_one_chunk, from_numpy, to_numpy
from upl_dist._store.large import map_table
from upl_dist._store.manifest import Manifest
from upl_dist._store.run import Run
from upl_dist._store.summaries import AdditionsSummary

VECTORS, TEXT = "items.arrow", "text.arrow"
CELLS = "cells.arrow"
"""The catalogue's rows as they were given. Serving never reads them."""


class AddedItems:
    def __init__(self, run: Run, manifest: Manifest[AdditionsSummary]) -> None:
        self.run, self.manifest = run, manifest
        self.segments = manifest.summary.segments
        self._tables = self._map_segments(VECTORS)

    def __len__(self) -> int:
        return self.manifest.summary.items

    @cached_property
    def table(self) -> pa.Table:
        """id and vector, by id."""
        return self._merge(self._tables)

    @property
    def vectors(self) -> Array:
        return to_numpy(self.table["vector"])

    def list_ids(self) -> pa.Array:
        """Of all segments, with any repeats."""
        return pa.concat_arrays([as_one_chunk(table["id"]) for table in self._tables])

    def read_text(self) -> pa.Table:
        """In the order of `table`."""
        return self._merge(self._map_segments(TEXT))

    def _map_segments(self, file: str) -> list[pa.Table]:
        names = (f"{segment.folder}/{file}" for segment in self.segments)
        with self.run.suggest_fix("additions"):
            return [map_table(self.run, name, self.manifest.files[name]) for name in names]

    def _merge(self, tables: list[pa.Table]) -> pa.Table:
        if len(tables) == 1:
            return tables[0]
        return pa.concat_tables(tables).take(self._latest_rows).combine_chunks()

    @cached_property
    def _latest_rows(self) -> pa.Array:
        import pyarrow.compute as pc  # Not before, as it would slow a command for one user.

        ids = self.list_ids()
        order = pc.sort_indices(ids)  # It is stable, so an id's latest row comes last.
        ids = ids.take(order)
        is_latest = np.append(to_numpy(pc.not_equal(ids[:-1], ids[1:])), True)
        return from_numpy(to_numpy(order)[is_latest])
