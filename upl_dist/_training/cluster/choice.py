"""Picks the item layout for a task."""

from upl_dist._config.schema import TrainSettings
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.replicated import ReplicatedItems
from upl_dist._training.cluster.sharded import ShardedItems

# A replica, its copy and an exchange's buffers take four to five times the table.
_SHARDED_FROM = 2**27


def choose_layout(
    settings: TrainSettings, n_items: int, workers: int
) -> tuple[type[ItemLayout], str]:
    """The layout, and the reason for it."""
    numbers = n_items * settings.dim
    if settings.items != "auto":
        sharded, reason = settings.items == "sharded", "as set"
    elif workers == 1 or settings.optimizer == "adam":
        sharded, reason = False, "for one worker" if workers == 1 else "for Adam"
    else:
        sharded = numbers >= _SHARDED_FROM
        side = "at least" if sharded else "under"
        reason = f"as their {numbers / 2**18:,.0f} MB are {side} {_SHARDED_FROM // 2**18} MB"
    return ShardedItems if sharded else ReplicatedItems, reason
