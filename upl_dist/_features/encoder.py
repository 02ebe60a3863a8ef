"""Weighs an item's tokens into one sparse row of features, by tf-idf and to unit length."""

import numpy as np
from pydantic import BaseModel
from scipy import sparse

from upl_dist._features.tokens import HASH_BITS, Column, Tokens
from upl_dist._method import Array

MOST_FEATURES = 2**16


class Encoder(BaseModel):
    id: str
    """The catalogue's item column."""
    names: list[str]
    """All its columns."""
    columns: list[Column]
    keys: list[int]
    """The tokens that are features, ascending."""
    idf: list[float]

    def weighted(self, keys: Array, items_with: Array, items: int) -> "Encoder":
        """With these tokens as its features. `items_with` says how many items have each."""
        order = np.argsort(keys)
        counted = np.array([column.kind in ("tags", "text") for column in self.columns])
        idf = np.where(counted[keys >> HASH_BITS], np.log((items + 1) / items_with), 1)
        update = {"keys": keys[order].tolist(), "idf": idf[order].round(4).tolist()}
        return self.model_copy(update=update)

    def matrix(self, tokens: Tokens, rows: int) -> sparse.csr_matrix:
        """The tokens are merged. Every filled column weighs the same, however long its text."""
        keys = np.array(self.keys)
        feature = np.searchsorted(keys, tokens.key).clip(max=len(keys) - 1)
        known = keys[feature] == tokens.key
        row, key, value, feature = (column[known] for column in (*tokens, feature))
        value = value * np.array(self.idf)[feature]
        starts = (np.diff(row, prepend=-1) | np.diff(key >> HASH_BITS, prepend=-1)) != 0
        for group in (np.cumsum(starts) - 1, row):
            value /= np.sqrt(np.bincount(group, value**2)).clip(1e-30)[group]
        ends = np.cumsum(np.bincount(row, minlength=rows))
        parts = value.astype(np.float32), feature.astype(np.int32), np.r_[0, ends]
        return sparse.csr_matrix(parts, (rows, len(keys)))
