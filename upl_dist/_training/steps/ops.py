"""The step for any device: large, of fixed shapes, and compiled whole by XLA."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from upl_dist._base.watchdog import note_progress
from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import MICRO_BATCH_ROWS
from upl_dist._training.feed.ahead import prefetch
from upl_dist._training.feed.batches import Packed, cut_batches, mix_parts
from upl_dist._training.feed.groups import Groups, fill, group_pairs
from upl_dist._training.feed.negatives import ByThread, Work
from upl_dist._training.loop.task import Recipe
from upl_dist._training.state.tables import Variables
from upl_dist._training.steps.grouping import choose_fastest_fill
from upl_dist._training.steps.ops_shared import train_shared
from upl_dist._training.steps.ops_stored import train_stored
from upl_dist._training.steps.user_gamma import UserGamma

_LEAST_STEPS = 32
_CHUNKS_AHEAD, _BATCHES_ON_DEVICE = 2, 16


class OpsStep:
    name = "ops"
    wants_micro_batches = False
    """It makes its own."""

    def __init__(self, recipe: Recipe, tables: Variables, epoch_rows: int | None = None) -> None:
        """`epoch_rows` are the stored pairs of the worker who has the most."""
        self._recipe, self._tables, self._device = recipe, tables, tables.items.vector.device
        settings, sharing = recipe.settings, recipe.sharing
        wanted = settings.batch
        if epoch_rows and settings.optimizer == "adagrad" and not settings.steps:
            wanted = min(wanted, math.ceil(epoch_rows / _LEAST_STEPS))
        self._micro_batches = math.ceil(sharing.batch / MICRO_BATCH_ROWS) if sharing else 0
        together = self._micro_batches * MICRO_BATCH_ROWS or 1
        self._size = math.ceil(wanted / together)
        self.rows: int | None = self._size * together
        """The places for stored pairs in a step."""
        with tf.device(self._device):
            self._loss = tf.Variable(0.0, False, dtype=tf.float64)
            self._gamma = UserGamma(tables.users.rows, tables.items.gamma.shape[1])
        self.function = tf.function(self._step, jit_compile=True, autograph=False)
        self._compiled: Any = None
        self._fill = choose_fastest_fill() if sharing else fill
        self._layout: list[Any] = []

    def train(self, by_thread: ByThread) -> float:
        """Train on a round's work, and return its summed loss, which is all that the host reads."""
        with self.batches(by_thread) as batches, tf.device(self._device):
            self._loss.assign(0.0)
            for batch in batches:
                self.take(batch)
                note_progress()
        return float(self._loss)

    def take(self, batch: tf.Tensor) -> None:
        self._gamma.catch_up()
        if self._compiled is None:  # It refuses any other shape, and so is never compiled again.
            self._compiled = self.function.get_concrete_function(batch)
        self._compiled(batch)

    @contextlib.contextmanager
    def batches(self, by_thread: ByThread) -> Iterator[Iterator[tf.Tensor]]:
        """Threads read, order, draw and mask. One more cuts batches and puts them on the device."""
        with prefetch(map(self._columns, by_thread), _CHUNKS_AHEAD) as parts:
            parts = mix_parts(parts, self._size) if self._micro_batches else parts
            on_device = map(self._send, cut_batches(parts, self._size))
            with prefetch([on_device], _BATCHES_ON_DEVICE) as batches:
                yield batches

    def _columns(self, work: Iterable[Work]) -> Iterator[Sequence[Array]]:
        for pairs, draw in work:
            yield (
                group_pairs(pairs, self._gamma.track(draw), self._micro_batches, self._fill)
                if draw
                else pairs[:4]
            )

    def _send(self, batch: Packed) -> tf.Tensor:
        self._layout = batch.columns
        with tf.device(self._device):
            return tf.constant(batch.words)

    def unpack(self, batch: tf.Tensor) -> list[tf.Tensor]:
        runs = tf.split(batch, [math.prod(shape) for shape, _ in self._layout])
        return [
            tf.reshape(tf.cast(run, tf.int64) if kind == np.int32 else tf.bitcast(run, kind), shape)
            for run, (shape, kind) in zip(runs, self._layout, strict=True)
        ]

    def _step(self, batch: tf.Tensor) -> None:
        columns = self.unpack(batch)
        if self._micro_batches:
            loss = train_shared(self._recipe, self._tables, self._gamma.variable, Groups(*columns))
        else:
            loss = train_stored(self._recipe, self._tables, Pairs(*columns))
        self._loss.assign_add(tf.cast(loss, tf.float64))
