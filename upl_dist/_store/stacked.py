"""Two matrices as one, so that a few rows can be added to a mapped one without a copy."""

from typing import Any

import numpy as np

from upl_dist._method import Array


class Stacked:
    def __init__(self, top: Array, bottom: Array) -> None:
        self._top, self._bottom = top, bottom
        self.shape = len(top) + len(bottom), top.shape[1]
        self.size = top.size + bottom.size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> Array:
        first = len(self._top)
        if isinstance(rows, slice):
            if rows.indices(len(self))[1] <= first:
                return self._top[rows]
            rows = np.arange(*rows.indices(len(self)))
        found, below = self._top[np.minimum(rows, first - 1)], rows >= first
        found[below] = self._bottom[rows[below] - first]
        return np.asarray(found)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.concatenate([self._top, self._bottom], dtype=dtype)


Vectors = Array | Stacked
