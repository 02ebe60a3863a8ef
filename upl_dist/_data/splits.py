"""Which of a log's interactions a model trains on, is validated on, and has seen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from upl_dist._data import Array
from upl_dist._data.interactions import Interactions


class StoredBucket(NamedTuple):
    number: int
    interactions: Interactions
    validation: Array
    """Whether `prepare` held each of them out."""


Mask = Callable[[StoredBucket], Array]


class Split(NamedTuple):
    training: Mask
    held_out: Mask
    seen: Mask
    """What the trained model has learnt from, in this run or before a warm start."""


def _not_held_out(bucket: StoredBucket) -> Array:
    return ~bucket.validation


def _every(bucket: StoredBucket) -> Array:
    return np.ones_like(bucket.validation)


AS_PREPARED = Split(_not_held_out, lambda bucket: bucket.validation, _not_held_out)
ALL_CLICKS = Split(_every, lambda bucket: ~_every(bucket), _every)


def split_after_warm_start(was_learnt: Callable[[int, Interactions], Array]) -> Split:
    """A held-out click that the earlier model learnt from is neither trained nor validated on.

    `was_learnt` is given a bucket's number and its held-out clicks, once for each bucket.
    """
    learnt: dict[int, Array] = {}

    def mask_held_out(bucket: StoredBucket) -> Array:
        number, interactions, validation = bucket
        if number not in learnt:
            learnt[number] = was_learnt(number, interactions.select(validation))
        mask = validation.copy()
        mask[validation] = ~learnt[number]
        return mask

    return Split(_not_held_out, mask_held_out, lambda bucket: ~mask_held_out(bucket))
