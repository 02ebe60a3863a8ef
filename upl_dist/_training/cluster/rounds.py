"""How workers divide the item table, and how long they train between exchanges."""

import math
from typing import NamedTuple

from upl_dist._training.task import Task

# A replica, its copy and an exchange's buffers take four to five times the table.
_SHARDED_FROM = 2**27
# Below this many numbers, borrowing every row costs less than short rounds would.
_BORROWED_WHOLE = 2**24
# A round borrows at most this share of what a worker owns, and holds it twice while trading.
_BORROWED = 1 / 6
_LEAST_PAIRS, _MOST_PAIRS = 2**14, 2**22
_POOL_REUSE = 8


class Layout(NamedTuple):
    sharded: bool
    reason: str
    most_pairs: float = math.inf
    """What a worker may train on in a round, unless train.round_pairs is set."""
    reuse: int = 1
    """How many batches each shared negative serves in."""


def choose_layout(task: Task, n_items: int, workers: int) -> Layout:
    settings, numbers = task.settings, n_items * task.settings.dim
    if settings.items != "auto":
        sharded, reason = settings.items == "sharded", "as set"
    elif workers == 1 or settings.optimizer == "adam":
        sharded, reason = False, "for one worker" if workers == 1 else "for Adam"
    else:
        sharded = numbers >= _SHARDED_FROM
        side = "at least" if sharded else "under"
        reason = f"as their {numbers / 2**18:,.0f} MB are {side} {_SHARDED_FROM // 2**18} MB"
    if not sharded:
        return Layout(False, reason)
    if numbers <= _BORROWED_WHOLE:
        return Layout(True, reason, _MOST_PAIRS)
    pairs = n_items / workers * _BORROWED / 2  # A pair names two items.
    return Layout(True, reason, min(max(_LEAST_PAIRS, pairs), _MOST_PAIRS), _POOL_REUSE)


def count_rounds(
    task: Task, n_items: int, workers: int, layout: Layout, most_rows: int, first_epoch: bool
) -> int:
    """Rounds long enough that the exchange is a small part of one, and several an epoch."""
    size: float | None = task.settings.round_pairs
    if size is None:
        size = min(max(150 * n_items, 1_000_000), 64_000_000)
        first, later = 48, max(8, 4 * workers)
        if task.negative_sampler:
            size //= 8  # A row takes about that much longer.
        if task.objective.length:  # Vectors of a fixed length cannot drift as far apart.
            first, later = min(first, 6 * workers), 2 * workers
        if workers > 1:
            # Replicas that form their factors apart at the start form different ones.
            size = min(size, math.ceil(most_rows / (first if first_epoch else min(later, 32))))
        size = min(size, layout.most_pairs)
    return max(1, math.ceil(most_rows / max(1, size)))
