"""Turns whatever a program passes as ids or histories into text."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from upl_dist._base.errors import UplError, describe_value
from upl_dist._serving.filters.user_filters import has_users, select_rows_of
from upl_dist._serving.ids.lookup import History
from upl_dist._serving.ids.respelling import match_items, respell_user_column
from upl_dist._store.arrays import from_strings
from upl_dist._store.model import StoredModel

if TYPE_CHECKING:
    from upl_dist._logs.columns.matching import RunIds
    from upl_dist._logs.formats.frames import Columns

_SAMPLED = 100


def is_one(ids: object) -> bool:
    alone = isinstance(ids, np.ndarray) and not ids.ndim
    many = isinstance(ids, Iterable) or _has_columns(ids)
    return alone or isinstance(ids, str | bytes) or not many


def as_ids(ids: Any, role: str, model: StoredModel) -> list[str]:
    """`role` is user or item, which picks the column of a table."""
    if is_one(ids):
        return [_as_id(ids)]
    if _has_columns(ids):
        columns, run = _open_table(ids, model)
        ids = columns.get(columns.find_ids(role, run)).to_pylist() if columns.rows else []
    # Plain text is the usual case, and a list to deny may be long.
    return [one.strip() if type(one) is str else _as_id(one) for one in ids]


def as_history(history: Any, model: StoredModel) -> History | None:
    series: Any = getattr(sys.modules.get("pandas"), "Series", ())
    if isinstance(history, (Mapping, series)):
        users, items = list[str](), list[str]()
        for user, clicked in history.items():
            items += as_ids(clicked, "item", model)
            users += [_as_id(user)] * (len(items) - len(users))
        rows = pa.table({"user": from_strings(users), "item": from_strings(items)})
    elif _has_columns(history):
        from upl_dist._logs.columns.rule import select_clicks_and_returns

        columns, run = _open_table(history, model)
        if not columns.rows:
            return None
        rows = select_clicks_and_returns(columns.read_rows(model.config.input, run))
    elif history is None or (isinstance(history, list | tuple) and not history):
        return None
    else:
        raise UplError(
            "history must be a mapping or a Series from users to their items, or a DataFrame or "
            f"Arrow table with a row for each click, not {describe_value(history)}."
        )
    return History(rows["user"].unique().to_pylist(), rows) if len(rows) else None


def read_filter_rows(
    name: str, given: Any, model: StoredModel, asked: Sequence[str]
) -> tuple[list[str], pa.Table] | None:
    """If `given` has a list for each user: its first users, and the rows of those asked for."""
    if _has_columns(given):
        columns, run = _open_table(given, model)
        if not columns.rows or (rows := columns.read_filter_rows(run, name)) is None:
            return None
        return rows["user"][:_SAMPLED].to_pylist(), select_rows_of(model, rows, asked)
    if not _is_by_user(name, given, model, asked):
        return None
    keys, wanted = [_as_id(key) for key in given.keys()], set(asked)  # noqa: SIM118
    owners = respell_user_column(model, from_strings(keys), asked).to_pylist()
    users, items = list[str](), list[str | None]()
    for user, (_, listed) in zip(owners, given.items(), strict=True):
        if user in wanted and not _is_missing(listed):
            items += [*as_ids(listed, "item", model), None]  # So that an empty list is one too.
            users += [user] * (len(items) - len(users))
    rows = pa.table({"user": pa.array(users, pa.string()), "item": pa.array(items, pa.string())})
    return keys[:_SAMPLED], rows


def _is_by_user(name: str, given: Any, model: StoredModel, asked: Sequence[str]) -> bool:
    """Without a list among its values, it may be for everyone, and the ids must tell."""
    series: Any = getattr(sys.modules.get("pandas"), "Series", ())
    if isinstance(given, series):
        return any(map(_is_list, given)) or _is_user_index(given.index, model, asked)
    if not isinstance(given, Mapping):
        return False
    if any(map(_is_list, given.values())):
        return True
    keys = [_as_id(key) for key in given]
    values = [_as_id(value) for value in given.values() if _may_be_id(value)]
    has_item_values = bool((match_items(model, values) >= 0).any())
    has_user_keys = not set(keys).isdisjoint(asked) or has_users(model, keys[:_SAMPLED], asked)
    if not (match_items(model, keys) >= 0).any():
        return has_item_values or has_user_keys
    if has_item_values and has_user_keys:
        raise UplError(
            f"The keys of {name} may be users or items. Give a list of items for everyone, or a "
            "mapping from users to lists."
        )
    return False


def _is_user_index(index: Any, model: StoredModel, asked: Sequence[str]) -> bool:
    """The numbers of a DataFrame's rows may be users' ids by chance."""
    from upl_dist._logs.columns import naming

    if naming.has_user([str(index.name), ""], model.summary.id_columns.get("user")):
        return True
    labels = [label.strip() for label in index[:_SAMPLED] if isinstance(label, str)]
    return has_users(model, labels, asked)


def _is_missing(value: object) -> bool:
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    return value is None or value is absent or (isinstance(value, float) and math.isnan(value))


def _may_be_id(value: object) -> bool:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return is_whole or (isinstance(value, str | Integral | UUID) and not isinstance(value, bool))


def hold_stream(given: Any) -> Any:
    """What can be read more than once, as a stream cannot."""
    if not _has_columns(given):
        return given
    from upl_dist._logs.formats.frames import is_only_a_stream
    from upl_dist._logs.formats.streams import read_tables

    return pa.concat_tables(read_tables(given)) if is_only_a_stream(given) else given


def _open_table(table: Any, model: StoredModel) -> tuple["Columns", "RunIds"]:
    """The reader takes longer to import than one user's list takes to make."""
    from upl_dist._logs.formats.frames import Columns
    from upl_dist._serving.ids.run_ids import describe_ids

    return Columns(table), describe_ids(model, model.config.input)


def _is_list(value: object) -> bool:
    return not (type(value) in (str, int, float) or is_one(value) or isinstance(value, Mapping))


def _has_columns(value: object) -> bool:
    frame: Any = getattr(sys.modules.get("pandas"), "DataFrame", ())
    if isinstance(value, (pa.Table, pa.RecordBatch, frame)):
        return True
    if not hasattr(type(value), "__arrow_c_stream__"):
        return False
    from upl_dist._logs.formats.streams import is_stream  # Not before, as it is slow to import.

    return is_stream(value)


def _as_id(one: Any) -> str:
    value = one.as_py() if isinstance(one, pa.Scalar) else one
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    # pandas turns integers into floats wherever one is missing, or a row mixes the two.
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if isinstance(value, bytes) and len(value) == 16:
        value = UUID(bytes=value)
    if not isinstance(value, str | Integral | UUID):
        raise UplError(
            "Ids must be text or integers, alone or in a list, array, Series, DataFrame or Arrow "
            f"column. One is {describe_value(value)}."
        )
    return str(value).strip()
