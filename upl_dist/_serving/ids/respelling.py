"""Matches the ids that a caller gives to the model's.

An id that is unknown as written, and equals exactly one known id as a number, is that id.
"""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._method import Array
from upl_dist._serving.ids.lookup import find_items, locate_users, suggest_spelling
from upl_dist._store.arrays import from_strings
from upl_dist._store.model import StoredModel
from upl_dist._store.spellings import (
    INERT,
    NUMBER,
    find_shapes,
    list_other_spellings,
    may_be_respelled,
)


def _respell(
    ids: Sequence[str], shapes: Iterable[str], are_known: Callable[[list[str]], Array]
) -> list[str]:
    others = {text: found for text in ids if (found := list_other_spellings(text, shapes))}
    if not others:
        return list(ids)
    unknown = [text for text, known in zip(others, are_known([*others]), strict=True) if not known]
    tried = [spelling for text in unknown for spelling in others[text]]
    known = {spelling for spelling, found in zip(tried, are_known(tried), strict=True) if found}
    matches = {text: known.intersection(others[text]) for text in unknown}
    meant = {text: found.pop() for text, found in matches.items() if len(found) == 1}
    return [meant.get(text, text) for text in ids]


def match_items(model: StoredModel, ids: Sequence[str]) -> Array:
    """Each id's index among the model's items, or -1."""
    found = find_items(model, ids)
    if places := [n for n in np.flatnonzero(found < 0).tolist() if may_be_respelled(ids[n])]:
        doubtful = [ids[place] for place in places]
        meant = _respell(doubtful, model.item_shapes(), lambda some: find_items(model, some) >= 0)
        found[places] = find_items(model, meant)
    return found


def match_known_items(model: StoredModel, ids: Sequence[str]) -> Array:
    found = match_items(model, ids)
    if (found < 0).any():
        examples = model.items["id"][:3].to_pylist()
        unknown = ids[int(found.argmin())]
        hint = suggest_spelling(unknown, lambda others: find_items(model, others) >= 0)
        raise UplError(
            f"The model has no item {unknown!r}{hint}. Its item ids look like {examples}."
        )
    return found


def are_users(model: StoredModel, ids: Sequence[str]) -> Array:
    """Whether the model has each, just as it is written."""
    known = np.zeros(len(ids), bool)
    for _, found, _ in locate_users(model, ids):
        known[found] = True
    return known


def respell_users(model: StoredModel, ids: Sequence[str], asked: Sequence[str] = ()) -> list[str]:
    """The users who were `asked` for count as known, though the model may lack them."""
    shapes, wanted = set(model.summary.user_shapes), set(asked)
    if asked:
        shapes |= find_shapes(from_strings(asked))

    def are_known(some: list[str]) -> Array:
        return are_users(model, some) | np.array([text in wanted for text in some], bool)

    return _respell(ids, shapes, are_known)


def respell_user_column(model: StoredModel, users: pa.Array, asked: Sequence[str] = ()) -> pa.Array:
    """With `asked`, only the rows that may be theirs are looked at, as a table may be large."""
    import pyarrow.compute as pc  # Not before, as it would slow a command for one user.

    if asked and not any(may_be_respelled(text) or may_be_respelled(f"'{text}") for text in asked):
        return users
    distinct = users.unique()
    is_number = pc.match_substring_regex(distinct, NUMBER)
    if asked:
        wanted = _as_floats(from_strings([text for text in asked if re.match(NUMBER, text)]))
        is_number = pc.is_in(_as_floats(pc.if_else(is_number, distinct, None)), wanted)
    doubtful = distinct.filter(pc.or_(is_number, pc.match_substring_regex(distinct, INERT)))
    if set(doubtful.to_pylist()) <= set(asked):
        return users
    meant = from_strings(respell_users(model, doubtful.to_pylist(), asked)).cast(users.type)
    return pc.coalesce(meant.take(pc.index_in(users, doubtful)), users)


def _as_floats(numbers: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    return pc.utf8_ltrim(numbers, "+").cast(pa.float64())
