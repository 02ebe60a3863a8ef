"""Items in blocks, so that a worker who holds only some blocks can train on all their pairs."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import count as count_from

import numpy as np

from upl_dist._method import Array

BLOCKS = 256
# An item with over a quarter of an average block's clicks would make its block a straggler.
_HOT = 4 * BLOCKS
_SEED = 2**32 - 6


@dataclass(frozen=True)
class ItemBlocks:
    """Item i has the place (multiplier · i + offset) mod prime, and places go to blocks in turn.

    Over the choice of multiplier and offset, any two items are equally likely to meet in a block.
    """

    items: int
    count: int
    prime: int
    multiplier: int
    offset: int
    hot: list[int]
    """The few items that every worker holds, and whose j may therefore be any item."""

    @classmethod
    def of(cls, clicks: Array, seed: int, count: int = BLOCKS) -> "ItemBlocks":
        """`clicks` are each item's."""
        items, rng = len(clicks), np.random.default_rng([seed, _SEED])
        prime = next(n for n in count_from(max(2, items)) if _is_prime(n))
        hot = np.flatnonzero(clicks > clicks.sum() / _HOT)
        hot = hot[np.argsort(-clicks[hot], kind="stable")][: items // _HOT]
        multiplier, offset = rng.integers([1, 0], prime).tolist()
        return cls(items, min(count, prime), prime, multiplier, offset, sorted(hot.tolist()))

    @property
    def rows(self) -> int:
        """The places in a block."""
        return -(-self.prime // self.count)

    def find_block(self, items: Array) -> Array:
        places = remainder(items.astype(np.int64) * self.multiplier + self.offset, self.prime)
        return remainder(places, self.count)

    def list_items(self, block: int) -> Array:
        """The item at each of its places, or -1. A block past the last is empty."""
        places = np.arange(self.rows) * self.count + block
        inverse = pow(self.multiplier, -1, self.prime)
        items = remainder((places - self.offset) * inverse, self.prime)
        exists = (items < self.items) & (places < self.prime) & (block < self.count)
        return np.where(exists, items, -1).astype(np.int32)

    def is_hot(self, items: Array) -> Array:
        return np.asarray(self._hot_mask.take(items)) if self.hot else np.zeros(len(items), bool)

    def find_needed_blocks(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Those that a worker must hold for i and for j. A hot item goes with any."""
        of_i, of_j = self.find_block(i), self.find_block(j)
        of_i = np.where(self.is_hot(i), of_j, of_i)
        return of_i, np.where(self.is_hot(j), of_i, of_j)

    @cached_property
    def _hot_mask(self) -> Array:
        mask = np.zeros(self.items, bool)
        mask[self.hot] = True
        return mask


def remainder(values: Array, divisor: int) -> Array:
    return values - values // divisor * divisor  # NumPy vectorises // but not %.


def _is_prime(number: int) -> bool:
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))
