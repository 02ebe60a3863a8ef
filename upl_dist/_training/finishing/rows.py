"""The interactions that a model holds, where a list of each user's items is not enough.

Weights are for histories, targets for evaluation, and repeats for ranking them.
"""

import numpy as np

from upl_dist._method import Array, repeats
from upl_dist._store.arrays import encode_arrow
from upl_dist._store.folder import Stamp, merge_stamps
from upl_dist._store.model_files import SALES, name_rows_file
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.loop.job import Job


def write_rows(job: Job, prepared: Prepared, folder: str) -> dict[str, Stamp]:
    """Every worker must call it."""
    group = job.group

    def write_share() -> dict[str, Stamp]:
        files = {}
        for bucket in range(group.rank, len(prepared.buckets), group.size):
            _, rows, validation = prepared.read_rows(bucket)
            name = f"{folder}/{name_rows_file(bucket)}"
            files[name] = job.run.write(
                name, encode_arrow({**rows.columns, "validation": validation})
            )
        return files

    files = merge_stamps(group.each(write_share))
    if prepared.manifest.summary.keeps_repeats:
        sales = {part: _count_sales(prepared, group, part == "all") for part in ("training", "all")}
        name = f"{folder}/{SALES}"
        files[name] = group.leader(lambda: job.run.write(name, encode_arrow(sales)))
    return files


def _count_sales(prepared: Prepared, group: ProcessGroup, with_held_out: bool) -> Array:
    clock = repeats.Clock.of(prepared.manifest.summary.repeat_period, with_held_out)
    sales = np.zeros((prepared.n_items, len(repeats.Sales._fields)))
    with group.together():
        for bucket in range(group.rank, len(prepared.buckets), group.size):
            _, rows, validation = prepared.read_rows(bucket)
            rows = rows.select(~validation | with_held_out)
            np.add.at(sales, rows.item, np.column_stack(repeats.describe_sales(rows, clock)))
    return group.total(sales.ravel()).reshape(sales.shape).astype(np.float32)
