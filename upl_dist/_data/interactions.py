"""The record of a click, as the reader, Spark, the run folder and the samplers all hold it.

A new column needs a field of `Interactions` and a line of `COLUMNS`. All that merges, stores,
selects or spills interactions follows those two.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from upl_dist._data import Array
from upl_dist._data.weights import HEAVIEST_UNCANCELLED, cancel_returns


class Column(NamedTuple):
    """What an interaction may have besides its user and item."""

    name: str
    sql_type: str
    merged_by: str
    """The SQL aggregate that makes one value of the rows of a (user, item)."""
    dtype: type[np.generic]
    if_null: float


COLUMNS = (
    Column("time", "long", "min(time)", np.float64, np.nan),
    Column("weight", "double", HEAVIEST_UNCANCELLED, np.float32, 1),
    Column("target", "boolean", "bool_or(target)", np.bool_, True),
)


def select_columns(names: Iterable[str]) -> list[Column]:
    """Those of the optional columns that a table with these names has."""
    present = set(names)
    return [column for column in COLUMNS if column.name in present]


@dataclasses.dataclass(frozen=True)
class Interactions:
    """Some clicks of one bucket of users, sorted by user and then by item.

    As *rows* they may have a (user, item) several times. Training has each once.
    """

    user: Array
    """Counted within the bucket."""
    item: Array
    n_users: int
    time: Array | None = None
    """In milliseconds since 1970, with NaN for a click that has none."""
    weight: Array | None = None
    """How much each click counts. None stands for 1."""
    target: Array | None = None
    """Whether it is of an event type that the model is judged on. None stands for all."""

    @classmethod
    def from_one_user(cls, items: Array, **columns: Array | None) -> "Interactions":
        items = items.astype(np.int32)
        return cls(np.zeros_like(items), items, 1, **columns)

    @classmethod
    def join(cls, parts: Sequence["Interactions"]) -> "Interactions":
        """Of the same users, and sorted. A column that only some have is null in the others."""
        names = {name for part in parts for name in part.columns}
        columns = {name: np.concatenate([part.get(name) for part in parts]) for name in names}
        return cls(n_users=parts[0].n_users, **columns).sort()

    def __len__(self) -> int:
        return len(self.item)

    @property
    def columns(self) -> dict[str, Array]:
        """Those that it has, by name."""
        names = "user", "item", *(column.name for column in COLUMNS)
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def get(self, name: str) -> Array:
        """A column, or what stands for it if there is none."""
        if name in self.columns:
            return self.columns[name]
        [column] = select_columns([name])
        return np.full(len(self), column.if_null, column.dtype)

    def select(self, rows: Array | slice) -> "Interactions":
        """`rows` is a mask, a slice or ascending positions."""
        selected = {name: values[rows] for name, values in self.columns.items()}
        return Interactions(n_users=self.n_users, **selected)

    def select_targets(self) -> "Interactions":
        return self if self.target is None else self.select(self.target)

    def sort(self) -> "Interactions":
        """The rows of a (user, item) are then in order of time."""
        return self.select(np.lexsort(list(self.columns.values())[::-1]))

    def drop_returned(self) -> "Interactions":
        """Without the rows of negative weight, and without as much weight as those cancel."""
        if self.weight is None or self.weight.min(initial=0) >= 0:
            return self
        left = cancel_returns(self.pair, self.weight)
        return dataclasses.replace(self, weight=left).select(left > 0)

    def merge_repeats(self) -> "Interactions":
        """Each (user, item) once, as Spark merges a log. It expects no returns."""
        firsts, merged = np.flatnonzero(self.is_first), self.select(self.is_first)
        if self.weight is not None and len(self):
            merged = dataclasses.replace(merged, weight=np.maximum.reduceat(self.weight, firsts))
        if self.target is not None and len(self):
            merged = dataclasses.replace(merged, target=np.maximum.reduceat(self.target, firsts))
        return merged

    @property
    def keys(self) -> Array:
        """One ascending number for each row's (user, item)."""
        return self.user.astype(np.int64) << 32 | self.item

    @cached_property
    def is_first(self) -> Array:
        """Whether each row is the first of its (user, item)."""
        return np.asarray(np.diff(self.keys, prepend=-1) != 0)

    @cached_property
    def pair(self) -> Array:
        """The number of each row's (user, item)."""
        return np.cumsum(self.is_first) - 1

    @cached_property
    def per_user(self) -> Array:
        return np.bincount(self.user, minlength=self.n_users)

    @cached_property
    def starts(self) -> Array:
        """Where each user's items begin, and then where the last one's end."""
        return np.concatenate([[0], np.cumsum(self.per_user)]).astype(np.int32)
