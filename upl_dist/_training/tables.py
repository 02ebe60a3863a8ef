"""The variables of one worker: its own users, and a replica of everything else."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import tensorflow as tf

from upl_dist._method import Array
from upl_dist._method.rankers import initial_layers, scaled_to
from upl_dist._store.prepared import Prepared
from upl_dist._training.task import Task

INITIAL_SPREAD = 0.01
INITIAL_ACCUMULATOR = 0.01
_BLOCK = 65_536


class Table:
    """Vectors and their optimiser state, as matrices with the same rows."""

    def __init__(self, rows: int, width: int, optimizer: str, length: float = 0) -> None:
        slots = {"accumulator": 1} if optimizer == "adagrad" else {"m": width, "v": width, "t": 1}
        self.named = {
            name: tf.Variable(tf.zeros([rows, columns]), trainable=False)
            for name, columns in {"vector": width, **slots}.items()
        }
        self.variables = list(self.named.values())
        self.vector = self.named["vector"]
        self.rows, self.length = rows, length

    def read(self, rows: range) -> dict[str, Array]:
        indices = tf.range(rows.start, rows.stop, dtype=tf.int64)
        return {name: tf.gather(variable, indices).numpy() for name, variable in self.named.items()}

    def vectors(self, rows: Array) -> Array:
        return np.asarray(tf.gather(self.vector, rows))

    def rescaled(self, vectors: tf.Tensor) -> tf.Tensor:
        """For a table whose vectors have a fixed length."""
        squares = tf.reduce_sum(tf.square(vectors), axis=1, keepdims=True)
        return vectors * (self.length * tf.math.rsqrt(squares + 1e-30))

    def write(self, rows: range | Array, columns: Mapping[str, Array]) -> None:
        """Set some rows of those columns that this table has."""
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        for name in self.named.keys() & columns.keys():
            for start in range(0, len(indices), _BLOCK):
                block = slice(start, start + _BLOCK)
                values = tf.constant(columns[name][block], tf.float32)
                self.named[name].scatter_update(tf.IndexedSlices(values, indices[block]))

    def start(self, rows: range, vectors: Array) -> None:
        accumulator = np.full((len(rows), 1), INITIAL_ACCUMULATOR)
        self.write(rows, {"vector": scaled_to(self.length, vectors), "accumulator": accumulator})


class Tables:
    def __init__(self, task: Task, prepared: Prepared, buckets: Sequence[int]) -> None:
        settings, sizes = task.settings, [prepared.buckets.users[b] for b in buckets]
        starts = [0, *accumulate(sizes)]
        self.spans = {b: range(starts[n], starts[n + 1]) for n, b in enumerate(buckets)}
        """The rows of the user table that hold each of this worker's buckets."""
        self.users = Table(starts[-1], settings.dim, settings.optimizer, task.objective.length)
        self.items = Table(
            prepared.n_items, settings.dim, settings.optimizer, task.objective.length
        )
        self.layers: Table | None = None
        self.shared = {"items": self.items}
        if settings.ranker == "mlp":
            self.layers = Table(2 * settings.dim + 2, settings.hidden, settings.optimizer)
            self.shared["layers"] = self.layers

    def layer_weights(self) -> Array | None:
        return self.layers.vector.numpy() if self.layers else None

    def initialise(self, task: Task, prepared: Prepared) -> None:
        """Starting weights that depend on the seed, and not on who owns which bucket."""
        settings, biases = task.settings, task.objective.biases

        def draw(stream: Sequence[int], rows: int, of: int) -> Array:
            rng, shape = np.random.default_rng([task.seed, *stream]), (rows, settings.dim)
            if settings.optimizer == "adam":
                glorot = math.sqrt(6 / (of + settings.dim))
                return rng.uniform(-glorot, glorot, shape).astype(np.float32)
            return rng.standard_normal(shape, np.float32) * np.float32(INITIAL_SPREAD)

        for bucket, rows in self.spans.items():
            users = draw((2**31, bucket), len(rows), prepared.n_users)
            if biases:
                users[:, -1] = 1
            self.users.start(rows, users)
        items = draw((2**31 + 1,), prepared.n_items, prepared.n_items)
        if biases:
            items[:, -2] = 1
            # Start each item at its own click rate, far below the 1/2 that a zero score means.
            exposed = np.maximum(prepared.theta, 1 / prepared.n_users) * prepared.n_users
            rate = np.clip(np.maximum(prepared.counts, 0.01) / exposed, 1e-9, 0.9)
            items[:, -1] = np.log(rate / (1 - rate))
        self.items.start(range(prepared.n_items), items)
        if self.layers:
            rng = np.random.default_rng([task.seed, 2**31 + 2])
            layers = initial_layers(rng, settings.dim, settings.hidden)
            self.layers.start(range(len(layers)), layers)
