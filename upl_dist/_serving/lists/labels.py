"""A column of the catalogue, or one with which the log describes its items, to show beside ids."""

from functools import lru_cache

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._method import Array
from upl_dist._store.arrays import as_one_chunk, decode_parquet, from_numpy, from_strings
from upl_dist._store.catalogue import name_text_file, name_titles_file, split_into_shards
from upl_dist._store.model import StoredModel

_OURS = ("user", "item", "similar", "rank", "score")


class Labels:
    def __init__(self, model: StoredModel, column: str) -> None:
        catalogue, titles = model.summary.catalogue, model.summary.titles
        if not (catalogue or titles):
            raise UplError(
                f"{model.run} has no catalogue to show, and no column of its log describes the "
                "items. Train it with features.items."
            )
        listed = catalogue.shown if catalogue else []
        shown = [*listed, *titles]
        alike = [name for name in shown if name.lower() == str(column).lower()]
        alike += [name for name in shown if name == f"column {column}"]
        if not alike:
            source = "catalogue" if catalogue else "model"
            raise UplError(f"The {source} has no column {column!r} to show. It has {shown[:30]}.")
        self._model, self._column = model, column if column in alike else alike[0]
        ours = *_OURS, *["repeat"] * bool(model.summary.repeats)
        self.name = f"item_{self._column}" if self._column in ours else self._column
        self._is_of_catalogue = self._column in listed
        new = catalogue.new if catalogue and self._is_of_catalogue else 0
        self._starts = [span.start for span in split_into_shards(model.logged_items, new)]
        self._starts.append(model.logged_items + new)
        self._shard = lru_cache(64)(self._read)

    def of(self, items: Array) -> pa.Array:
        """Empty for an item that has none."""
        shards = np.searchsorted(self._starts, items, "right") - 1
        parts = [
            self._shard(shard).take(from_numpy(items[shards == shard] - self._starts[shard]))
            for shard in np.unique(shards).tolist()
        ]
        back = np.argsort(np.argsort(shards, kind="stable"))
        return pa.concat_arrays([from_strings([]), *parts]).take(from_numpy(back))

    def _read(self, shard: int) -> pa.Array:
        """The last has all the items that follow those of the files."""
        model = self._model
        if shard < len(self._starts) - 1:
            file = name_text_file(shard) if self._is_of_catalogue else name_titles_file(shard)
            data = model.run.read_output(model.manifest, f"{model.summary.folder}/{file}")
            return as_one_chunk(decode_parquet(data, [self._column])[self._column])
        if self._is_of_catalogue:
            assert model.added
            return as_one_chunk(model.added.read_text()[self._column])
        return from_strings([""] * (len(model.items) - self._starts[-1]))
