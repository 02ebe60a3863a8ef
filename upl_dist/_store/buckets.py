"""How users are split into buckets.

An id hashes to one of 65,536 slots, and a bucket is a range of slots holding about as many
clicks as the others. So any process finds a user's bucket from the id and a short list.
"""

import zlib
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from upl_dist._method import Array

SLOTS = 2**16
_CLICKS_PER_BUCKET = 100_000


def hash_to_slot(user: str) -> int:
    """Spark's `crc32` computes the same."""
    return zlib.crc32(user.encode(errors="replace")) % SLOTS


def choose_first_slots(clicks_by_slot: Array, wanted: int | None) -> list[int]:
    """Where each bucket starts. No bucket is empty, so there may be fewer than wanted."""
    total = int(clicks_by_slot.sum())
    wanted = wanted or min(max(16, total // _CLICKS_PER_BUCKET), 16_384)
    used = np.flatnonzero(clicks_by_slot)
    before = np.cumsum(clicks_by_slot[used]) - clicks_by_slot[used]
    _, starts = np.unique(before * wanted // total, return_index=True)
    return [0, *used[starts[1:]].tolist()]


@dataclass(frozen=True)
class Buckets:
    slots: list[int]
    """The first slot of each bucket."""
    users: list[int]
    clicks: list[int]
    """Training clicks only."""

    def __len__(self) -> int:
        return len(self.slots)

    def of(self, user: str) -> int:
        return bisect_right(self.slots, hash_to_slot(user)) - 1

    @cached_property
    def first_user(self) -> list[int]:
        """A bucket's users have consecutive indices from here, in the order of their ids."""
        return [0, *accumulate(self.users)]

    def find_overlapping(self, other: "Buckets", bucket: int) -> range:
        """Our buckets that can hold the users of a bucket of another run."""
        start, end = [*other.slots, SLOTS][bucket : bucket + 2]
        return range(bisect_right(self.slots, start) - 1, bisect_right(self.slots, end - 1))
