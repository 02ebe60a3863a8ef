"""The record of a click, as the reader, Spark, the run folder and the samplers all hold it.

A new column needs a field of `Interactions` and a line of `COLUMNS`. All that merges, stores,
selects or spills interactions follows those two.
"""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from upl_dist._data import Array


class Column(NamedTuple):
    """What an interaction may have besides its user and item."""

    name: str
    sql_type: str
    merged_by: str
    """The SQL aggregate that makes one value of the rows of a (user, item)."""
    dtype: type[np.floating]
    if_null: float


COLUMNS = (
    Column("time", "long", "min", np.float64, np.nan),
    Column("weight", "float", "max", np.float32, 1),
)


def select_columns(names: Iterable[str]) -> list[Column]:
    """Those of the optional columns that a table with these names has."""
    present = set(names)
    return [column for column in COLUMNS if column.name in present]


@dataclasses.dataclass(frozen=True)
class Interactions:
    """Some clicks of one bucket of users, sorted by user and then by item."""

    user: Array
    """Counted within the bucket."""
    item: Array
    n_users: int
    time: Array | None = None
    """In milliseconds since 1970, with NaN for a click that has none."""
    weight: Array | None = None
    """How much each click counts. None stands for 1."""

    @classmethod
    def from_one_user(cls, items: Array, **columns: Array | None) -> "Interactions":
        items = items.astype(np.int32)
        return cls(np.zeros_like(items), items, 1, **columns)

    def __len__(self) -> int:
        return len(self.item)

    @property
    def columns(self) -> dict[str, Array]:
        """Those that it has, by name."""
        names = "user", "item", *(column.name for column in COLUMNS)
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def select(self, rows: Array) -> "Interactions":
        """`rows` is a mask, or ascending positions."""
        selected = {name: values[rows] for name, values in self.columns.items()}
        return Interactions(n_users=self.n_users, **selected)

    @cached_property
    def per_user(self) -> Array:
        return np.bincount(self.user, minlength=self.n_users)

    @cached_property
    def starts(self) -> Array:
        """Where each user's items begin, and then where the last one's end."""
        return np.concatenate([[0], np.cumsum(self.per_user)]).astype(np.int32)
