"""Picks the item layout for a task."""

from upl_dist._config.resolved import resolve_sharding
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.replicated import ReplicatedItems
from upl_dist._training.cluster.sharded import ShardedItems
from upl_dist._training.loop.task import Task


def choose_layout(task: Task, workers: int) -> tuple[type[ItemLayout], str]:
    """The layout, and the reason for it."""
    is_sharded, reason = resolve_sharding(task.settings, task.n_items, workers)
    if is_sharded and task.settings.steps and not task.source.blocks:
        return ReplicatedItems, "as train.steps draws from pairs that do not lie within blocks"
    return ShardedItems if is_sharded else ReplicatedItems, reason
