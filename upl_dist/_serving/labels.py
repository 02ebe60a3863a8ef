"""A column of the catalogue, to show beside the ids."""

from functools import lru_cache

import numpy as np
import pyarrow as pa

from upl_dist._errors import UplError
from upl_dist._method import Array
from upl_dist._store.arrays import as_one_chunk, decode_parquet, from_numpy, from_strings
from upl_dist._store.catalogue import name_text_file, split_into_shards
from upl_dist._store.model import StoredModel

_OURS = ("user", "item", "similar", "rank", "score")


class Labels:
    def __init__(self, model: StoredModel, column: str) -> None:
        if not (catalogue := model.summary.catalogue):
            raise UplError(f"{model.run} has no catalogue to show. Train it with features.items.")
        alike = [name for name in catalogue.shown if name.lower() == str(column).lower()]
        alike += [name for name in catalogue.shown if name == f"column {column}"]
        if not alike:
            raise UplError(
                f"The catalogue has no column {column!r} to show. It has {catalogue.shown[:30]}."
            )
        self._model, self._column = model, column if column in alike else alike[0]
        self.name = f"item_{self._column}" if self._column in _OURS else self._column
        self._starts = [span.start for span in split_into_shards(catalogue.logged, catalogue.new)]
        self._starts.append(catalogue.logged + catalogue.new)
        self._shard = lru_cache(64)(self._read)

    def of(self, items: Array) -> pa.Array:
        """Empty for an item that the catalogue lacks."""
        shards = np.searchsorted(self._starts, items, "right") - 1
        parts = [
            self._shard(shard).take(from_numpy(items[shards == shard] - self._starts[shard]))
            for shard in np.unique(shards).tolist()
        ]
        back = np.argsort(np.argsort(shards, kind="stable"))
        return pa.concat_arrays([from_strings([]), *parts]).take(from_numpy(back))

    def _read(self, shard: int) -> pa.Array:
        model = self._model
        if shard == len(self._starts) - 1:
            assert model.added
            return as_one_chunk(model.added.read_text()[self._column])
        data = model.run.read_output(
            model.manifest, f"{model.summary.folder}/{name_text_file(shard)}"
        )
        return as_one_chunk(decode_parquet(data, [self._column])[self._column])
