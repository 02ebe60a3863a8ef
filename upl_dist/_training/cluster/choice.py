"""Picks the item layout for a task."""

from upl_dist._config.resolved import SHARDED_FROM_ITEMS
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.replicated import ReplicatedItems
from upl_dist._training.cluster.sharded import ShardedItems
from upl_dist._training.loop.task import Task

# A replica, its copy and an exchange's buffers take four to five times the table.
_TOO_LARGE_TO_COPY = 2**27


def choose_layout(task: Task, workers: int) -> tuple[type[ItemLayout], str]:
    """The layout, and the reason for it."""
    settings, numbers = task.settings, task.n_items * task.settings.dim
    if settings.items != "auto":
        sharded, reason = settings.items == "sharded", "as set"
    elif workers == 1 or settings.optimizer == "adam":
        sharded, reason = False, "for one worker" if workers == 1 else "for Adam"
    elif task.blocks and task.n_items >= SHARDED_FROM_ITEMS:
        sharded, reason = True, f"which is faster from {SHARDED_FROM_ITEMS:,} items"
    elif numbers >= _TOO_LARGE_TO_COPY:
        sharded, reason = True, f"as their {numbers / 2**18:,.0f} MB are at least 512 MB"
    elif task.n_items < SHARDED_FROM_ITEMS:
        sharded, reason = False, f"as there are under {SHARDED_FROM_ITEMS:,} items"
    else:
        sharded, reason = False, "as the pairs were not drawn within blocks"
    return ShardedItems if sharded else ReplicatedItems, reason
