"""Allow and deny lists that each belong to one user."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import expand_spans
from upl_dist._serving.ids.respelling import (
    are_users,
    match_items,
    respell_user_column,
    respell_users,
)
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.arrays import as_one_chunk, to_numpy
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)

_SAMPLED = 100


class Matches(NamedTuple):
    """How well a list's items, or its rows' items, match the model's."""

    given: int
    missing: int
    example: str | None

    def check(self, name: str) -> None:
        if name == "allow" and 0 < self.given == self.missing:
            raise UplError(f"The model has no item of the allow list, such as {self.example!r}.")
        if self.missing:
            log.warning(
                "The model lacks %d of the %s list's items, such as %r.",
                *(self.missing, name, self.example),
            )


def locate_items(model: StoredModel, items: pa.Array) -> tuple[Array, Matches]:
    """Each item's index among the model's, with -1 for an unknown one and for a null."""
    coded = items.dictionary_encode()
    found = np.append(match_items(model, coded.dictionary.to_pylist()), -1)
    places = found[to_numpy(coded.indices.fill_null(len(coded.dictionary)))]
    unknown = items.filter(places < 0).drop_null()
    example = unknown[0].as_py() if len(unknown) else None
    return places, Matches(len(items) - items.null_count, len(unknown), example)


class UserFilter:
    def __init__(self, users: pa.Array, items: Array) -> None:
        """A row for each user and item index. With -1, the user has a list, though maybe empty."""
        coded = users.dictionary_encode()
        self._numbers = {user: n for n, user in enumerate(coded.dictionary.to_pylist())}
        keys = np.unique(Cells(to_numpy(coded.indices)[items >= 0], items[items >= 0]).keys())
        self._items = keys & 0xFFFFFFFF
        self._starts = np.searchsorted(keys >> 32, np.arange(len(self._numbers) + 2))

    @classmethod
    def of(cls, model: StoredModel, name: str, rows: pa.Table) -> "UserFilter":
        """From the columns user and item."""
        places, matches = locate_items(model, as_one_chunk(rows["item"]))
        matches.check(name)
        return cls(as_one_chunk(rows["user"]), places)

    def cells(self, ids: Sequence[str]) -> tuple[Cells, Array]:
        """The lists of these users, and whether each has one."""
        nobody = len(self._numbers)
        number = np.array([self._numbers.get(user, nobody) for user in ids], np.int64)
        row, places = expand_spans(self._starts[number], self._starts[number + 1])
        return Cells(row, self._items[places]), number < nobody


def select_rows_of(model: StoredModel, rows: pa.Table, asked: Sequence[str]) -> pa.Table:
    """The user and item of the rows of the users asked for, or without any, of all."""
    import pyarrow.compute as pc  # Not before, as it would slow a command for one user.

    users = respell_user_column(model, as_one_chunk(rows["user"]), asked)
    table = pa.table({"user": users, "item": rows["item"]})
    return table.filter(pc.is_in(users, pa.array(asked, users.type))) if asked else table


def has_users(model: StoredModel, ids: Sequence[str], asked: Sequence[str]) -> bool:
    """Whether any is a user of the model, or one who was asked for."""
    meant = respell_users(model, ids, asked)
    return not set(meant).isdisjoint(asked) or bool(are_users(model, meant).any())


def warn_of_strangers(
    model: StoredModel, name: str, listed: Sequence[str], asked: Sequence[str]
) -> None:
    """Lists whose users are spelled otherwise would filter nothing."""
    some = list(dict.fromkeys(listed))[:_SAMPLED]
    if some and not has_users(model, some, asked):
        log.warning(
            "The model knows none of the first users of the %s list, such as %r. Its user ids "
            "look like %s.",
            *(name, some[0], model.users(0)["id"][:3].to_pylist()),
        )


def warn_of_unlisted(users: int) -> None:
    if users:
        log.warning("%s users have no row in the allow table, and so get no item.", f"{users:,}")
