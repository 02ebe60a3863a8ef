"""A catalogue's cells, which may hold anything, as text or as lists."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._logs.columns.lists import count_elements, is_list
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy

MARK = "\x1f"
"""Comes before each element of a list that has been turned into text."""
BRACKETED = r"(?s)^(\[.*\]|\{[^:]*\}|c\(.*\))$"


def cells_as_text(column: pa.Array) -> pa.Array:
    """Trimmed text. It is null for an empty cell, and for what has no text, such as an image."""
    if is_list(column.type):
        row, elements = split_elements(column, MARK)
        ends = np.cumsum(np.bincount(row, minlength=len(column)))
        gap = "nan" if pa.types.is_floating(elements.type) else ""  # An embedding keeps its length.
        lists = pa.LargeListArray.from_arrays(
            np.r_[0, ends], cells_as_text(elements).fill_null(gap)
        )
        joined = pc.binary_join_element_wise("", pc.binary_join(lists, MARK), MARK)
        return pc.if_else(pc.equal(joined, MARK), None, joined)
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float32()) if column.type.bit_width < 32 else column
        column = pc.if_else(pc.is_nan(column), None, column)
    try:
        text = pc.utf8_trim(column.cast(pa.string()), " \t\r\n\xa0\u3000")
    except pa.ArrowException:
        return pa.nulls(len(column), pa.string())
    return pc.if_else(pc.is_in(text, pa.array(["", "\\N", "[]", "{}"])), None, text)


def split_elements(column: pa.Array, separator: str) -> tuple[Array, pa.Array]:
    """The row of each element, and the elements. `separator` parts those of a list in text."""
    if is_list(column.type):
        row = np.arange(len(column))
        while is_list(column.type):
            row, column = np.repeat(row, count_elements(column)), column.flatten()
        return row, column
    text = cells_as_text(column)
    marked = pc.match_substring(text, MARK)
    bare = pc.replace_substring_regex(text, r"^c?[\[{(]|[\]})]$", "")
    bare = pc.if_else(pc.match_substring_regex(text, BRACKETED), bare, text)
    between = r"\s+" if separator == " " else re.escape(separator)
    bare = pc.replace_substring_regex(bare, between, MARK)
    row, elements = split_elements(pc.split_pattern(pc.if_else(marked, text, bare), MARK), MARK)
    elements = pc.utf8_trim(elements, " \t\r\n'\"")
    filled = to_numpy(pc.binary_length(elements)) > 0
    return row[filled], elements.filter(filled)
