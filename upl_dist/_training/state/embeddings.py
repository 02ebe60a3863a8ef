"""An embedding table and its optimiser's state, as TensorFlow variables."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import tensorflow as tf

from upl_dist._base.watchdog import note_progress
from upl_dist._method import Array
from upl_dist._method.rankers import clear_last, scale_to_length
from upl_dist._store.large import split_rows
from upl_dist._training.loop.task import Recipe, Task
from upl_dist._training.state.huge_pages import allocate_zeros

INITIAL_ACCUMULATOR = 0.01


class Table:
    """Vectors and their optimiser state, as matrices with the same rows."""

    def __init__(
        self, rows: int, width: int, optimizer: str, length: float = 0, reserved: int = 0
    ) -> None:
        """Its vectors keep that `length`, if it is set, and 0 in the `reserved` coordinates."""
        self._reserved = reserved
        slots = {"accumulator": 1} if optimizer == "adagrad" else {"m": width, "v": width, "t": 1}
        self.named = {
            name: allocate_zeros(rows, columns)
            for name, columns in {"vector": width, **slots}.items()
        }
        self.variables = list(self.named.values())
        self.vector = self.named["vector"]
        self.rows, self.width, self.length = rows, width, length

    def read(self, rows: range) -> dict[str, Array]:
        indices = tf.range(rows.start, rows.stop, dtype=tf.int64)
        return {name: tf.gather(variable, indices).numpy() for name, variable in self.named.items()}

    def fetch(self, rows: Array, column: str = "vector") -> Array:
        note_progress()
        return np.asarray(tf.gather(self.named[column], widen_rows(rows)))

    def blocks(self, column: str) -> Iterator[Array]:
        for span in split_rows(self.rows, self.named[column].shape[1]):
            yield self.fetch(np.arange(span.start, span.stop), column)

    def rescale(self, vectors: tf.Tensor) -> tf.Tensor:
        """For a table whose vectors have a fixed length."""
        squares = tf.reduce_sum(tf.square(vectors), axis=1, keepdims=True)
        return vectors * (self.length * tf.math.rsqrt(squares + 1e-30))

    def write(self, rows: range | Array, columns: Mapping[str, Array]) -> None:
        """Set some rows of those columns that this table has."""
        indices = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        for name in self.named.keys() & columns.keys():
            cleared = self._reserved if self.named[name].shape[1] == self.width else 0
            _scatter(self.named[name], indices, clear_last(columns[name], cleared))

    def start(self, rows: range | Array, vectors: Array) -> None:
        vectors = scale_to_length(self.length, clear_last(vectors, self._reserved))
        accumulator = np.full((len(rows), 1), INITIAL_ACCUMULATOR)
        self.write(rows, {"vector": vectors, "accumulator": accumulator})


class ItemTable(Table):
    """The item rows that a worker holds, with what a step only reads about them."""

    def __init__(self, rows: int, task: Recipe) -> None:
        settings, self.catalogue = task.settings, task.n_items
        length, reserved = task.objective.length, len(task.reserved)
        super().__init__(rows, settings.dim, settings.optimizer, length, reserved)
        gamma_width = task.sharing.gamma_width if task.sharing else 0
        self.constants = allocate_zeros(rows, task.item_constants.shape[1])
        self.gamma = allocate_zeros(rows, gamma_width)
        """Their vectors in the relevance model. They are empty unless shared negatives need γ."""
        self.travelling = [v for v in (*self.variables, self.constants, self.gamma) if v.shape[1]]

    def describe(self, task: Task, locate: Callable[[Array], tuple[Array, Array]]) -> None:
        """Fill `constants` and `gamma`. `locate` says which of some items are here, and where."""

        def fill(variable: tf.Variable, items: range, values: Array) -> None:
            mine, rows = locate(np.arange(items.start, items.stop))
            _scatter(variable, rows, values[mine])

        for span in split_rows(*task.item_constants.shape):
            fill(self.constants, span, task.item_constants[span.start : span.stop])
        for span, vectors in (
            task.negative_sampler.read_gamma_items() if task.negative_sampler else ()
        ):
            fill(self.gamma, span, vectors)


def widen_rows(rows: Array) -> Array:
    """A GPU's gather and scatter multiply a row by the table's width in the type of the index."""
    return np.asarray(rows, np.int64)


def _scatter(variable: tf.Variable, rows: Array, values: Array) -> None:
    for span in split_rows(len(rows), variable.shape[1]):
        block = slice(span.start, span.stop)
        updates = tf.IndexedSlices(tf.constant(values[block], tf.float32), widen_rows(rows[block]))
        variable.scatter_update(updates)
        note_progress()
