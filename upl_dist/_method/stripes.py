"""Where the stored j of a large catalogue are drawn from.

Each narrowing is at random and treats all items alike, so every pair keeps the same chance.
"""

import numpy as np

from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks

STRIPE = 1024
_LEAST_ITEMS = 64 * STRIPE
_SEED = 2**32 - 7


def assign_stripes(bucket: int, buckets: int, n_items: int, seed: int) -> tuple[range, ...]:
    """The runs of items that a bucket draws from, ascending. Its neighbours may have the same.

    The buckets divide the catalogue among them, and so read the relevance model once in all.
    """
    parts = min(buckets, n_items // _LEAST_ITEMS)
    if parts < 2:
        return (range(n_items),)
    firsts = np.arange(parts + 1) * buckets // parts
    part = int(np.searchsorted(firsts, bucket, "right")) - 1
    starts = np.random.default_rng([seed, _SEED]).permutation(np.arange(0, n_items, STRIPE))
    bucket_starts = starts[slice(*(firsts[part : part + 2] * len(starts) // buckets))]
    return tuple(
        range(start, min(start + STRIPE, n_items)) for start in sorted(bucket_starts.tolist())
    )


class NegativePool:
    """Draws j evenly from some stripes, and with `blocks` from the clicked item's own block."""

    def __init__(self, stripes: tuple[range, ...], blocks: ItemBlocks | None) -> None:
        self._blocks = blocks
        self._items = np.concatenate([np.arange(s.start, s.stop, dtype=np.int32) for s in stripes])
        if blocks:
            item_blocks = blocks.find_block(self._items)
            self._items = self._items[np.argsort(item_blocks, kind="stable")]
            self._sizes = np.bincount(item_blocks, minlength=blocks.count)
            self._starts = np.cumsum(self._sizes) - self._sizes

    def draw(self, rng: np.random.Generator, clicked: Array) -> Array:
        """One for each clicked item."""
        if not self._blocks:
            return self._items.take(rng.integers(len(self._items), size=len(clicked), dtype="i"))
        block, hot = self._blocks.find_block(clicked), self._blocks.is_hot(clicked)
        starts = np.where(hot, 0, self._starts.take(block))
        sizes = np.where(hot, len(self._items), self._sizes.take(block))
        drawn = self._items.take(starts + (rng.random(len(sizes)) * sizes).astype(int), mode="clip")
        return np.where(sizes, drawn, clicked)  # Every method drops a j that is i.


class StripedRows:
    """The rows of a matrix that lie in some stripes, addressed as in the whole."""

    def __init__(self, stripes: tuple[range, ...], rows: Array) -> None:
        self._rows, self._skipped = rows, np.zeros(stripes[-1].stop // STRIPE + 1, np.int64)
        kept = 0
        for stripe in stripes:
            self._skipped[stripe.start // STRIPE :] = stripe.start - kept
            kept += len(stripe)

    def take(self, indices: Array, axis: int) -> Array:
        return self._rows.take(indices - self._skipped.take(indices // STRIPE), axis)
