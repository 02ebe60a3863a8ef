"""The variables of one worker: its own users, and a replica or a share of the items."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import numpy as np
import tensorflow as tf

from upl_dist._method import Array
from upl_dist._method.rankers import scaled_to
from upl_dist._store.large import spans
from upl_dist._store.prepared import Prepared
from upl_dist._training.task import Task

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

    def start(self, rows: range | Array, vectors: Array) -> None:
        accumulator = np.full((len(rows), 1), INITIAL_ACCUMULATOR)
        self.write(rows, {"vector": scaled_to(self.length, vectors), "accumulator": accumulator})


class Tables:
    def __init__(
        self, task: Task, prepared: Prepared, buckets: Sequence[int], share: range | None = None
    ) -> None:
        """`share` is the items that this worker owns, if they are sharded."""
        settings, sizes = task.settings, [prepared.buckets.users[b] for b in buckets]
        starts = [0, *accumulate(sizes)]
        self.spans = {b: range(starts[n], starts[n + 1]) for n, b in enumerate(buckets)}
        """The rows of the user table that hold each of this worker's buckets."""
        self.catalogue, self.sharded = prepared.n_items, share is not None
        self.share = range(self.catalogue) if share is None else share
        self.owned_gamma = tf.constant(
            task.negative_sampler.gamma_items(self.share)
            if task.negative_sampler
            else np.zeros((0, 0), np.float32)
        )
        """The relevance model's vectors of the owned items, if shared negatives need them."""
        kind = settings.dim, settings.optimizer, task.objective.length
        self.users, self.owned = Table(starts[-1], *kind), Table(len(self.share), *kind)
        self.items = Table(None, *kind) if self.sharded else self.owned
        """What a step trains: every item, or those that the round has borrowed."""
        self._terms = task.item_terms
        self.terms, self.gamma = (
            tf.Variable(tf.zeros([0, width]), False, shape=[None, width])
            for width in (task.item_terms.shape[1], self.owned_gamma.shape[1])
        )
        """What a step only reads, row by row with `items`. Gather from their `read_value`: a
        gather from the variable itself would make every later read a copy."""
        self.layers: Table | None = None
        self.replicated = {}
        if not self.sharded:
            self.describe(slice(None), self.owned_gamma)
            self.replicated["items"] = self.items
        if settings.ranker == "mlp":
            self.layers = Table(2 * settings.dim + 2, settings.hidden, settings.optimizer)
            self.replicated["layers"] = self.layers

    def describe(self, items: Array | slice, gamma: tf.Tensor) -> None:
        """Say which items the rows of `items` now are."""
        self.terms.assign(self._terms[items])
        self.gamma.assign(gamma)

    def own(self, items: Array) -> tuple[Array, Array]:
        """Which of these items this worker owns, and their rows of `owned`."""
        rows, owners = np.divmod(items, self.share.step)
        mine = np.flatnonzero(owners == self.share.start)
        return mine, rows[mine]

    def write_items(self, items: Array, columns: Mapping[str, Array]) -> None:
        """Set those of the items that this worker owns."""
        mine, rows = self.own(items)
        self.owned.write(rows, {name: values[mine] for name, values in columns.items()})

    def layer_weights(self) -> Array | None:
        return self.layers.vector.numpy() if self.layers else None
