"""How many stored pairs a worker trains on before the workers synchronise."""

import math

from upl_dist._store.prepared import Prepared
from upl_dist._training.loop.task import Task

_SHARED_ROW_COST = 8  # A row with shared negatives takes about that much longer.
_LONGEST = 64_000_000
# Two workers lose little with one rotation an epoch. From this many items it spares the network.
_COSTLY_ROTATION = 2**20


def size_longest_round(task: Task) -> int:
    """Only between rounds can the workers checkpoint, or stop."""
    return task.settings.round_pairs or _LONGEST // (
        _SHARED_ROW_COST if task.negative_sampler else 1
    )


def size_replica_round(task: Task, workers: int, most_rows: int, first_epoch: bool) -> int:
    """Long enough that the exchange is a small part of it, but several to an epoch."""
    if task.settings.round_pairs:
        return task.settings.round_pairs
    size = min(max(150 * task.n_items, 1_000_000), _LONGEST)
    first, later = 48, max(8, 4 * workers)
    if task.negative_sampler:
        size //= _SHARED_ROW_COST
    if task.objective.length:  # Vectors of a fixed length cannot drift as far apart.
        first, later = min(first, 6 * workers), 2 * workers
    if workers > 1:
        # Replicas that form their factors apart at the start form different ones.
        size = min(size, math.ceil(most_rows / (first if first_epoch else min(later, 32))))
    return max(1, size)


def count_rotations(task: Task, workers: int, passes: float) -> int:
    """How often in an epoch sharded items go round. `passes` are the pairs for each click.

    It does not depend on the clicks, and so neither does the traffic.
    """
    if workers == 1:
        return 1
    # Within a rotation, a click's pairs all come in one step, which teaches less than several.
    rotations = min(max(2, round(passes if task.negative_sampler else passes / 3)), 8)
    is_costly = task.negative_sampler and workers == 2 and task.n_items >= _COSTLY_ROTATION
    return 1 if is_costly else rotations


def spreads_users_thinly(prepared: Prepared, workers: int, passes: float) -> bool:
    """Whether users have so few pairs in a group of blocks that most micro-batches are one row.

    Rotations then divide the users, which brings a click's rows together. That is faster, but rare
    items learn less from two rows at once than from two that are a rotation apart.
    """
    pairs = max(2, round(passes)) * prepared.n_clicks
    return pairs / prepared.n_users < 3 * 2 * workers
