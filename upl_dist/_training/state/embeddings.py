"""An embedding table and its optimiser's state, as TensorFlow variables."""

from collections.abc import Iterator, Mapping

import numpy as np
import tensorflow as tf

from upl_dist._method import Array
from upl_dist._method.rankers import scaled_to
from upl_dist._store.large import spans
from upl_dist._training.task import Task
from upl_dist._watchdog import alive

INITIAL_ACCUMULATOR = 0.01


class Table:
    """Vectors and their optimiser state, as matrices with the same rows."""

    def __init__(self, rows: int | None, width: int, optimizer: str, length: float = 0) -> None:
        """Without `rows`, it takes as many as are assigned to it."""
        slots = {"accumulator": 1} if optimizer == "adagrad" else {"m": width, "v": width, "t": 1}
        self.named = {
            name: tf.Variable(tf.zeros([rows or 0, columns]), False, shape=[rows, columns])
            for name, columns in {"vector": width, **slots}.items()
        }
        self.variables = list(self.named.values())
        self.vector = self.named["vector"]
        self.rows, self.width, self.length = rows or 0, width, length

    def read(self, rows: range) -> dict[str, Array]:
        indices = tf.range(rows.start, rows.stop, dtype=tf.int64)
        return {name: tf.gather(variable, indices).numpy() for name, variable in self.named.items()}

    def fetch(self, rows: Array, column: str = "vector") -> Array:
        alive()
        return np.asarray(tf.gather(self.named[column], rows))

    def blocks(self, column: str) -> Iterator[Array]:
        for span in spans(self.rows, self.named[column].shape[1]):
            yield self.fetch(np.arange(span.start, span.stop), column)

    def rescaled(self, vectors: tf.Tensor) -> tf.Tensor:
        """For a table whose vectors have a fixed length."""
        squares = tf.reduce_sum(tf.square(vectors), axis=1, keepdims=True)
        return vectors * (self.length * tf.math.rsqrt(squares + 1e-30))

    def write(self, rows: range | Array, columns: Mapping[str, Array]) -> None:
        """Set some rows of those columns that this table has."""
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        for name in self.named.keys() & columns.keys():
            for span in spans(len(indices), self.width):
                block = slice(span.start, span.stop)
                values = tf.constant(columns[name][block], tf.float32)
                self.named[name].scatter_update(tf.IndexedSlices(values, indices[block]))
                alive()

    def start(self, rows: range | Array, vectors: Array) -> None:
        accumulator = np.full((len(rows), 1), INITIAL_ACCUMULATOR)
        self.write(rows, {"vector": scaled_to(self.length, vectors), "accumulator": accumulator})


class ItemTable(Table):
    """The item rows that a step trains, with what it only reads about them."""

    def __init__(self, rows: int | None, task: Task, gamma_width: int) -> None:
        settings = task.settings
        super().__init__(rows, settings.dim, settings.optimizer, task.objective.length)
        self._terms, self.catalogue = task.item_terms, len(task.item_terms)
        self.terms, self.gamma = (
            tf.Variable(tf.zeros([0, width]), False, shape=[None, width])
            for width in (task.item_terms.shape[1], gamma_width)
        )
        """Gather from their `read_value`: a gather from the variable itself would make every
        later read a copy."""

    def describe(self, items: Array | slice, gamma: tf.Tensor) -> None:
        """Say which items the rows now are, and give their vectors in the relevance model."""
        self.terms.assign(self._terms[items])
        self.gamma.assign(gamma)
