"""How recommendations would shift if one run's model replaced another's."""

from typing import Any

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._evaluation.exposure import (
    GROUPS,
    assign_popularity_groups,
    compute_shares,
    read_popularity,
)
from upl_dist._evaluation.samples import sample_model_users
from upl_dist._serving.ids.lookup import find_items, find_users
from upl_dist._serving.lists.recommender import Recommender
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.model import StoredModel
from upl_dist._toolchain import count_usable_cores


def measure_shift(before: StoredModel, after: StoredModel, k: int) -> dict[str, Any]:
    """Over the users that both know. Items are grouped by their clicks in `before`."""
    sample = sample_model_users(before, before.config.evaluation.max_users)
    common = [sample[row] for row in np.flatnonzero(find_users(after, sample).known)]
    if not common:
        raise UplError(f"{before.run} and {after.run} have no user in common.")
    old, new = (
        Recommender(model, threads=count_usable_cores()).lists(find_users(model, common), k)
        for model in (before, after)
    )
    # Items that only `after` has share one more index, in the long tail.
    groups = np.append(assign_popularity_groups(read_popularity(before)), 0)
    as_before = find_items(before, after.items["id"].to_pylist()) % len(groups)
    old_cells, new_cells = Cells(old.row, old.item), Cells(new.row, as_before[new.item])
    then, now = (
        compute_shares(groups, np.bincount(c.item, minlength=len(groups)))
        for c in (old_cells, new_cells)
    )
    return {
        "users": len(common),
        "k": k,
        "overlap": float(new_cells.among(old_cells).sum() / max(1, len(new.row))),
        "groups": {
            group: {
                "items": int(np.count_nonzero(groups[:-1] == number)),
                "before": then[group],
                "after": now[group],
                "change": now[group] / then[group] - 1 if then[group] else None,
            }
            for number, group in enumerate(GROUPS)
        },
    }
