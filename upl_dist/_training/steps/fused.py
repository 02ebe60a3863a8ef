"""The step for CPUs: one C++ op, which each thread calls on its own pairs."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import tensorflow as tf

from upl_dist._base.watchdog import note_progress
from upl_dist._training.feed.negatives import ByThread, Work
from upl_dist._training.loop.task import Recipe
from upl_dist._training.state.tables import Variables
from upl_dist._training.steps.compiling import load_op


class FusedStep:
    name = "fused"
    rows: int | None = None
    wants_micro_batches = True

    def __init__(self, recipe: Recipe, tables: Variables, threads: int) -> None:
        objective, items, sharing = recipe.objective, tables.items, recipe.sharing
        handles = [variable.handle for variable in (*tables.users.variables, *items.variables)]
        self._threads, self._batch = ThreadPoolExecutor(threads), sharing.batch if sharing else 0
        if sharing:
            self._op = partial(
                load_op().upl_train_shared,
                *handles,
                gamma_items=items.gamma.handle,
                theta=items.constants.handle,
                catalogue=items.catalogue,
                softmax=objective.loss == "softmax",
                batch=sharing.batch,
                l2=objective.l2,
                scale=objective.scale,
                length=objective.length,
                exposure_floor=objective.exposure_floor,
            )
        else:
            self._op = partial(
                load_op().upl_train,
                *handles,
                constants=items.constants.handle,
                l2=objective.l2,
                biases=objective.biases,
                loss=objective.loss,
                rate=recipe.settings.learning_rate,
                scale=objective.scale,
                floor=objective.floor,
            )

    def train(self, by_thread: ByThread) -> float:
        """Train on a round's work, and return its summed loss."""
        threads = [self._threads.submit(self._train, work) for work in by_thread]
        wait(threads)  # An error is raised only once no thread is at work on the tables.
        return sum(thread.result() for thread in threads)

    def _train(self, work: Iterable[Work]) -> float:
        loss = 0.0
        for pairs, draw in work:
            inputs: Sequence[object] = pairs[:4]  # Without shared negatives, `weight` says it all.
            if draw:
                inputs = *pairs, *draw(math.ceil(len(pairs.u) / self._batch))
            with tf.device("CPU:0"):
                loss += float(self._op(*inputs))
            note_progress()
        return loss
