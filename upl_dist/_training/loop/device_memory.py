"""Refuses tables that a GPU cannot hold, before any is made."""

import math

from upl_dist._base.errors import UplError
from upl_dist._store.buckets import Buckets
from upl_dist._training.cluster.choice import choose_layout
from upl_dist._training.cluster.devices import describe_own_device
from upl_dist._training.loop.task import Task

# A step's own arrays, in vectors for each stored pair and in numbers for each shared negative.
_VECTORS_A_PAIR, _NUMBERS_A_NEGATIVE = 16, 3


def require_room(task: Task, buckets: Buckets, workers: int) -> None:
    room, _ = describe_own_device()
    needed = estimate_bytes(task, buckets, workers)
    if needed <= room:
        return
    more = range(workers + 1, len(buckets) + 1)
    enough = next((n for n in more if estimate_bytes(task, buckets, n) <= room), None)
    if enough:
        fix = f"{enough} workers would do, each with such a GPU."
    elif task.settings.items == "replicated":
        fix = "No number of replicas would do: set train.items=sharded, and add workers."
    else:
        fix = f"Not even {len(buckets)} workers would do, one for each of split.buckets."
    raise UplError(
        f"A worker's tables and step need about {needed / 1e9:,.2f} GB, and its GPU has "
        f"{room / 1e9:,.2f} GB. {fix} Or lower {task.stage}.dim or train.batch."
    )


def estimate_bytes(task: Task, buckets: Buckets, workers: int) -> int:
    settings, dim = task.settings, task.settings.dim
    share, copies = choose_layout(task, workers)[0].estimate_footprint(task, workers)
    trained = dim + 1 if settings.optimizer == "adagrad" else 4 * dim + 1
    gamma = task.sharing.gamma_width if task.sharing else 0
    item = copies * trained + task.item_constants.shape[1] + gamma
    users = sum(buckets.users) * math.ceil(len(buckets) / workers) / len(buckets)
    step = settings.batch * (_VECTORS_A_PAIR * dim + _NUMBERS_A_NEGATIVE * task.shared_negatives)
    return 4 * int(users * (trained + gamma) + share * task.n_items * item + step)
