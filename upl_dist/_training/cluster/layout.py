"""How the workers hold the item table. Nothing outside the two answers asks which it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np

from upl_dist._method import Array
from upl_dist._training.cluster.team import Team
from upl_dist._training.feed.negatives import Work
from upl_dist._training.state.embeddings import ItemTable, Table
from upl_dist._training.task import Task

ByThread = Sequence[Iterable[Work]]


class ItemLayout(ABC):
    """Every worker must make the same calls to `fetch`, `begin_round` and `end_round`."""

    name: ClassVar[str]
    items: range
    """Those that this worker holds between rounds."""
    held: Table
    """Their rows."""
    working: ItemTable
    """What a step trains."""
    writes_checkpoints: bool
    """Whether it is this worker that saves the rows that it holds."""
    owners: int
    """How many workers divide the items among them, or 0."""
    most_pairs: float
    """What a worker may train on in a round, unless train.round_pairs is set."""
    reuse: int
    """How many batches each shared negative serves in."""

    @abstractmethod
    def __init__(self, task: Task, team: Team, fused: bool = False) -> None:
        """`fused` allows the C++ ops."""

    @abstractmethod
    def fetch(self, items: Array, column: str = "vector") -> Array:
        """Any items' rows, to read. Each worker may ask for others, or for none."""

    @abstractmethod
    def begin_round(self, work: ByThread, threads: ThreadPoolExecutor) -> ByThread:
        """The same work, with rows of `working` in place of items."""

    @abstractmethod
    def end_round(self, pairs: int) -> int:
        """Merge the changes of all workers' `pairs`, and return the bytes that this one sent."""

    def locate(self, items: Array) -> tuple[Array, Array]:
        """The places of those items that this worker holds, and their rows of `held`."""
        rows, owners = np.divmod(items, self.items.step)
        mine = np.flatnonzero(owners == self.items.start)
        return mine, rows[mine]

    def write(self, items: Array, columns: Mapping[str, Array]) -> None:
        """Set those of the items that this worker holds."""
        mine, rows = self.locate(items)
        self.held.write(rows, {name: values[mine] for name, values in columns.items()})
