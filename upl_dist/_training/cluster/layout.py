"""How the workers hold the item table. Nothing outside the two answers asks which it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, ClassVar

from upl_dist._method import Array
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.feed.epoch import EpochPairs, Position
from upl_dist._training.feed.negatives import ByThread
from upl_dist._training.loop.task import Task
from upl_dist._training.state.embeddings import ItemTable


class ItemLayout(ABC):
    """Every worker must make the same calls to `fetch`, `round` and `end_round`."""

    name: ClassVar[str]
    table: ItemTable
    """The rows that this worker holds."""
    checkpoint_file: str | None
    """What it saves them as, unless another saves the same."""

    @abstractmethod
    def __init__(
        self, task: Task, prepared: Prepared, group: ProcessGroup, fused: bool = False
    ) -> None:
        """`fused` allows the C++ ops."""

    @staticmethod
    @abstractmethod
    def estimate_footprint(task: Task, workers: int) -> tuple[float, float]:
        """The share of the items that a worker holds, and how many copies of their state."""

    @abstractmethod
    def begin_epoch(self, pairs: EpochPairs, position: Position) -> None:
        """Count the rounds of a new epoch, or of the rest of one that began in another layout."""

    @abstractmethod
    def round(self, rounds_left: int) -> AbstractContextManager[ByThread]:
        """Each thread's work, in rows of `table`. Nothing else may communicate meanwhile."""

    @abstractmethod
    def end_round(self, pairs: int) -> int:
        """Merge the changes of all workers' `pairs`, and return the bytes that this one sent."""

    @abstractmethod
    def rebase(self) -> None:
        """Between rounds, all who hold a row have given it the same new vector."""

    @abstractmethod
    def end_training(self) -> None:
        """Free what only rounds need, to make room for writing the model."""

    @abstractmethod
    def fetch(self, items: Array, column: str = "vector") -> Array:
        """Any items' rows, to read. Each worker may ask for others, or for none."""

    @abstractmethod
    def find_holders(self, items: Array) -> Array:
        """For each item, one worker that can fetch it without the network. All get as many."""

    @abstractmethod
    def locate(self, items: Array) -> tuple[Array, Array]:
        """The places of those items that this worker holds, and their rows of `table`."""

    def write(self, items: Array, columns: Mapping[str, Array]) -> None:
        """Set those of the items that this worker holds."""
        mine, rows = self.locate(items)
        self.table.write(rows, {name: values[mine] for name, values in columns.items()})

    def list_row_items(self) -> Iterable[Array] | None:
        """The item of each row or -1, in parts. None if row n is item n."""
        return None

    def holdings(self) -> Any:
        """Who holds what, as JSON for `adopt`."""
        return None

    def adopt(self, holdings: Any) -> bool:
        """Hold the same items as then, if that can be. Their rows are yet to be written."""
        return False
