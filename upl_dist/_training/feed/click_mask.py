"""Which of its group's negatives each micro-batch's user has clicked.

A negative has few clicks within one bucket, where a user has many. So this goes from each negative
to those who clicked it, and asks whether they are in the group.
"""

import numpy as np
from scipy import sparse

from upl_dist._method import Array
from upl_dist._training.feed.negatives import Negatives

# Items are looked up by their last bits, so that no index is as long as the catalogue.
_KEYS = 2**16
_CELLS_AT_ONCE = 2**20


def build_click_mask(users: Array, micro_batches: int, negatives: Negatives) -> Array:
    """Groups by micro-batches by words of 32 bits. `users` has each micro-batch's bucket row."""
    drawn, clicks, listed = negatives.items, negatives.clicks, len(negatives.click_starts) - 1
    groups, width = drawn.shape
    clicks_by_user = sparse.csr_matrix(
        (clicks, clicks % _KEYS, negatives.click_starts), (listed, _KEYS)
    )
    by_key, keys = clicks_by_user.tocsc(), drawn % _KEYS
    found = np.diff(by_key.indptr).take(keys)
    step = min(groups, max(1, _CELLS_AT_ONCE // max(listed, found.sum(axis=1).max())))

    mask = np.zeros((groups * micro_batches, -(-width // 32)), np.uint32)
    micro_batch_of = np.full(step * listed, -1, np.int32)
    for first in range(0, groups, step):
        part = slice(first, first + step)
        numbers = np.arange(first * micro_batches, min(len(users), part.stop * micro_batches))
        cells = (numbers // micro_batches - first) * listed + users.take(numbers)
        micro_batch_of[cells] = numbers
        clickers = by_key[:, keys[part].ravel()]
        draw = np.repeat(np.arange(found[part].size, dtype=np.int32), found[part].ravel())
        micro_batch = micro_batch_of.take(draw // width * listed + clickers.indices)
        hits = np.flatnonzero(micro_batch >= 0)
        hits = hits[clickers.data.take(hits) == drawn[part].take(draw.take(hits))]
        column = draw.take(hits) % width
        places = micro_batch.take(hits).astype(np.int64) * mask.shape[1] + (column >> 5)
        np.add.at(mask.reshape(-1), places, np.uint32(1) << (column & 31).astype(np.uint32))
        # Of a user's several micro-batches in one group, only one has been marked.
        mask[numbers[0] : numbers[-1] + 1] = mask.take(micro_batch_of.take(cells), axis=0)
        micro_batch_of[cells] = -1
    return mask.reshape(groups, micro_batches, -1)
