"""What a worker is to train on in an epoch, and how far the workers have come."""

from typing import NamedTuple

from pydantic import BaseModel

from upl_dist._method import Array
from upl_dist._training.feed.sources import Piece


class Position(BaseModel):
    """It is stored in checkpoints, and means the same whoever owns which bucket."""

    rounds_left: int = 0
    """0 between epochs."""
    done: list[int] = []
    """The rows used of each bucket."""
    item_owners: int = 0
    """How many workers divided the items when the rounds were counted. 0 for replicas."""
    rotating_rounds: int = 0
    """How many were counted, if they rotate blocks."""
    skipped: list[int] = []
    """What was `done` before the first of those."""


class EpochPairs(NamedTuple):
    number: int
    pieces: list[Piece]
    """Of every bucket, in training order."""
    most_rows: int
    """Of any worker."""
    by_thread: list[dict[int, int]]
    """Each thread's buckets, with the row of the user table at which they begin."""
    done: Array
    """Feeds add the rows that they give to it."""
    read_ahead: bool
    micro_batches: bool
    """Whether a user's rows are to come a few at a time."""
