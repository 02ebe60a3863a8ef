"""Cells that hold a list, typed or as text. Each element becomes a row."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.advice import suggest_setting
from upl_dist._logs.columns.literals import STRING, unquote
from upl_dist._logs.columns.values import NULL_MARK, as_strings
from upl_dist._logs.tally import Tally, quote
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy

HIVE_ELEMENTS = "\x02"
_ANY_MARK = "\0"  # No list of the first rows had two elements.
_BRACKETED = re.compile(r"\[.*\]|\{[^:]*\}|c\(.*\)", re.S)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(|(?<=[\d'])\)")
_CODE = r"(?=[\w.-]*\d)[\w.-]++"


def is_list(kind: pa.DataType) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests)


def count_elements(lists: pa.Array) -> Array:
    return to_numpy(pc.list_value_length(lists).fill_null(0)).astype(np.int64)


def _get_cells(column: pa.Array) -> list[str]:
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return []
    return [
        cell.strip()
        for cell in column[:500].drop_null().to_pylist()
        if cell.strip() not in ("", NULL_MARK)
    ]


def find_bracket_separator(column: pa.Array, name: str = "") -> str | None:
    """What parts the elements, if the cells are Hive's arrays, or nearly all lists in brackets."""
    cells = _get_cells(column)
    if any(HIVE_ELEMENTS in cell for cell in cells):
        return HIVE_ELEMENTS
    lists = [cell for cell in cells if _BRACKETED.fullmatch(cell)]
    if len(lists) <= 0.9 * len(cells):
        return None
    bare = [re.sub(STRING, "x", cell, flags=re.S) for cell in lists]
    plural = re.search("(ids|items|list)(clicked)?$", naming.normalise(name)) and bare[0][0] == "["
    marks = (mark for mark in ",;| " if any(mark in cell for cell in bare))
    return next(marks, _ANY_MARK if plural else None)


def refuse_bare_lists(items: pa.Array, users: pa.Array, source: object) -> None:
    """11|12|13 may be three items, or one id made of three parts."""
    cells = _get_cells(items)
    for mark in ",;| ":
        pattern = re.compile(rf"{_CODE}(?:{re.escape(mark)} ?{_CODE})*+")
        counts = [cell.count(mark) if pattern.fullmatch(cell) else -1 for cell in cells]
        if len(cells) < 2 or min(counts) < 0 or np.count_nonzero(counts) < len(cells) / 3:
            continue
        if len(set(counts)) > 1 or len(set(map(str, users.to_pylist()))) == len(users):
            name = "space" if mark == " " else repr(mark)
            raise UplError(
                f"In {source}, {quote(cells[np.argmax(counts)])} may be a list of items or one "
                f"id. Set input.list_separator to {name}, or to none."
            )


def refuse_flag_suffixes(items: pa.Array, source: object) -> None:
    """N17-1 and N17-0 may be one item, clicked and not, or two items."""
    found = pc.extract_regex(items, r"^(?P<id>.+)(?P<mark>[^\pL\pN])(?P<flag>[01])$")
    if not len(found) or found.null_count:
        return
    ids, marks, flags = found.flatten()
    if (
        len(marks.unique()) == 1
        and len(flags.unique()) == 2
        and len(ids.unique()) < len(items.unique())
    ):
        raise UplError(
            f"In {source}, the suffix of items such as {quote(items[0].as_py())} may say which "
            f"were clicked. Set {suggest_setting('flag_separator', marks[0].as_py())} if so, or "
            "input.flag_separator=none."
        )


def split_flags(items: pa.Array, separator: str) -> tuple[pa.Array, Array]:
    """The ids without their flags, and which had a 0. One without a flag is a click."""
    is_unclicked = pc.ends_with(items, f"{separator}0").fill_null(False)
    return pc.replace_substring_regex(items, rf"{re.escape(separator)}[01]$", ""), to_numpy(
        is_unclicked
    )


def split_lists(column: pa.Array, separator: str, source: object) -> pa.Array:
    mark = {" ": r"\s", _ANY_MARK: r"[,;|\s]"}.get(separator, re.escape(separator))
    element = re.compile(rf"\s*+(?:({STRING})|((?:(?!{mark}).)*+))\s*+(?:{mark}|\Z)?", re.S)
    elements, offsets = [], [0]
    for cell in column.cast(pa.string()).fill_null("").to_pylist():
        if _BRACKETED.fullmatch(text := cell.strip()):
            text = text.removeprefix("c")[1:-1]
            text = _NUMPY_SCALAR.sub("", text) if text.startswith("np.") else text
        for quoted, bare in element.findall(text):
            if bare.strip() == "..." or bare[:1] in ("[", "{"):
                raise UplError(
                    f"{source} has the list {quote(cell)}, which is nested or shortened. Save it "
                    "as JSON Lines or Parquet."
                )
            if quoted or bare:
                elements.append(unquote(quoted) if quoted else bare)
        offsets.append(len(elements))
    return pa.ListArray.from_arrays(offsets, as_strings(elements))


def explode(columns: Mapping[str, pa.Array], source: object, tally: Tally) -> dict[str, pa.Array]:
    """Lists side by side pair up, and the rest repeats. An empty list leaves a row of nulls."""
    found = dict(columns)
    while lists := {role: count_elements(c) for role, c in found.items() if is_list(c.type)}:
        longest = np.max(list(lists.values()), axis=0)
        uneven = np.any([lengths != longest for lengths in lists.values()], axis=0)
        if uneven.any():
            tally.unparseable(int(uneven.sum()), source, "a row has lists of different lengths")
        counts = np.maximum(longest, 1) * ~uneven
        tally.read += int(counts.sum() + uneven.sum()) - len(counts)
        row = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        for role, column in found.items():
            if role in lists:
                places = (np.cumsum(lists[role]) - lists[role])[row] + within
                found[role] = column.flatten().take(pa.array(places, mask=longest[row] == 0))
            else:
                found[role] = column.take(row)
    return found


def flatten_lists(column: pa.Array) -> pa.Array:
    while is_list(column.type):
        column = column.flatten()
    return column
