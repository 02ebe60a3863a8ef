"""Two matrices as one, so that a few rows can be added to a mapped one without a copy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from upl_dist._method import Array


class Stacked:
    def __init__(self, top: Array, bottom: Array) -> None:
        self.top, self.bottom = top, bottom
        self.shape = len(top) + len(bottom), top.shape[1]
        self.size = top.size + bottom.size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> Array:
        first = len(self.top)
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            if stop <= first:
                return self.top[start:stop]
            if start >= first:
                return self.bottom[start - first : stop - first]
            return np.concatenate([self.top[start:], self.bottom[: stop - first]])
        found, below = self.top[np.minimum(rows, first - 1)], rows >= first
        found[below] = self.bottom[rows[below] - first]
        return np.asarray(found)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.concatenate([self.top, self.bottom], dtype=dtype)


Vectors = Array | Stacked


def slice_uncopied(vectors: Vectors, rows: int) -> Iterator[slice]:
    """Blocks of at most so many rows, none of which spans both matrices of a stacked one."""
    seam = len(vectors.top) if isinstance(vectors, Stacked) else 0
    for first, end in ((0, seam), (seam, len(vectors))):
        for start in range(first, end, rows):
            yield slice(start, min(end, start + rows))
