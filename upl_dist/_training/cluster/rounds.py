"""How long workers train between exchanges."""

import math

from upl_dist._training.task import Task


def count_rounds(
    task: Task, workers: int, most_pairs: float, most_rows: int, first_epoch: bool
) -> int:
    """Rounds long enough that the exchange is a small part of one, and several an epoch."""
    size: float | None = task.settings.round_pairs
    if size is None:
        size = min(max(150 * task.n_items, 1_000_000), 64_000_000)
        first, later = 48, max(8, 4 * workers)
        if task.negative_sampler:
            size //= 8  # A row takes about that much longer.
        if task.objective.length:  # Vectors of a fixed length cannot drift as far apart.
            first, later = min(first, 6 * workers), 2 * workers
        if workers > 1:
            # Replicas that form their factors apart at the start form different ones.
            size = min(size, math.ceil(most_rows / (first if first_epoch else min(later, 32))))
        size = min(size, most_pairs)
    return max(1, math.ceil(most_rows / max(1, size)))
