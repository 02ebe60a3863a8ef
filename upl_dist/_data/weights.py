"""How the weights of a log's rows become the weight of a click.

A click counts as much as its heaviest row, so that equal weights change nothing. A row of negative
weight is a return, which cancels as much weight as it has, from the heaviest rows down.
"""

import dataclasses

import numpy as np

from upl_dist._data import Array

_ROUNDING = 1e-6
"""What is left of a row after a return counts as nothing, if it is under this share of the row."""

HEAVIEST_UNCANCELLED = f"""
aggregate(
    sort_array(collect_list(weight), false),
    named_struct('returned', -sum(least(weight, 0d)), 'heaviest', 0d),
    (so_far, one) -> named_struct(
        'returned', greatest(so_far.returned - one, 0d),
        'heaviest', greatest(
            so_far.heaviest,
            if(one - so_far.returned > {_ROUNDING} * abs(one), one - so_far.returned, 0d)
        )
    ),
    all_rows -> all_rows.heaviest
)"""
"""The same as `cancel_returns` and then the largest, as an aggregate of Spark's."""


def cancel_returns(pair: Array, weight: Array) -> Array:
    """What is left of each row. Of a pair's equal rows, the last are cancelled first."""
    left, returned = np.maximum(weight, 0).astype(float), -np.bincount(pair, np.minimum(weight, 0))
    rows = np.flatnonzero((returned[pair] > 0) & (weight > 0))
    rows = rows[np.lexsort([-rows, -weight[rows], pair[rows]])]
    owner = pair[rows]
    # As shares of their returns, since a running sum of weights would drown in a huge one.
    shares = np.minimum(left[rows] / returned[owner], 1)
    before = np.cumsum(shares) - shares
    before -= before[np.searchsorted(owner, owner)]
    left[rows] -= returned[owner] * np.clip(1 - before, 0, shares)
    return np.where(left > _ROUNDING * np.abs(weight), left, 0).astype(weight.dtype)


@dataclasses.dataclass(frozen=True)
class WeightScale:
    unit: float
    """The weight in the log that counts as 1."""
    most: float
    """What no click counts for more than."""

    def apply(self, weight: Array) -> Array:
        return np.minimum(weight / self.unit, self.most).astype(np.float32)
