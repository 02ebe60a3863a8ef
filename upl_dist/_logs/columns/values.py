"""Converts a column as it was stored into ids or numbers."""

import contextlib
import re
import uuid
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.tally import quote
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy

MAX_ID_BYTES = 1024
NULL_MARK = "\\N"
"""What Hive, MySQL and PostgreSQL write for a null."""
_PADDED_TEXT = r"[^\0-\x1f]+\0*"
_ABSENT = ["na", "n/a", "nan", "nat", "null", "none", NULL_MARK.lower()]
_NULL_LIKE = [*_ABSENT, "nil", "undefined", "unknown", "(not set)", "(null)", "(none)", "<na>"]
_NULL_LIKE += ["<null>", "#n/a", "-", "?", "-1", "guest", "anonymous", "[deleted]"]
_NULL_LIKE += [str(uuid.UUID(int=0))]


def as_strings(values: Sequence[str | None]) -> pa.Array:
    try:
        return pa.array(values, pa.string())
    except UnicodeError:  # JSON can spell half of a surrogate pair, and UTF-8 cannot.
        return pa.array([v and v.encode(errors="backslashreplace").decode() for v in values])


def as_text(column: pa.Array, source: object) -> pa.Array:
    """Trimmed text, and null where there is none. A whole number is its digits, of any type."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column, pa.ExtensionArray) and column.type.extension_name == "arrow.uuid":
        column = _spell_uuids(column.storage, surely=True)
    elif pa.types.is_fixed_size_binary(column.type) or column.type in (
        pa.binary(),
        pa.large_binary(),
    ):
        column = _spell_uuids(column)
    if pa.types.is_floating(column.type):
        column = _spell_whole_numbers(column, source)
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        raise UplError(f"{source} has a column of {column.type} where text is needed.") from None
    if pa.types.is_decimal(column.type):
        text = pc.replace_substring_regex(text, r"\.0*$", "")
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def _spell_uuids(column: pa.Array, surely: bool = False) -> pa.Array:
    """Spark, MySQL and older Arrow give a UUID as 16 bare bytes. No batch may decide otherwise."""

    def spell(value: bytes) -> bytes:
        with contextlib.suppress(UnicodeError):
            if len(value) != 16 or (not surely and re.fullmatch(_PADDED_TEXT, value.decode())):
                return value
        return str(uuid.UUID(bytes=value)).encode()

    if not pc.any(pc.equal(pc.binary_length(column), 16)).as_py():
        return column
    coded = column.dictionary_encode()
    return pa.array(map(spell, coded.dictionary.to_pylist()), pa.binary()).take(coded.indices)


def is_null_like(text: pa.Array) -> pa.Array:
    return pc.is_in(pc.utf8_lower(text), pa.array(_NULL_LIKE))


def is_absent(text: pa.Array) -> Array:
    """Of cells that are no ids: which hold nothing, or a word for that."""
    return to_numpy(pc.is_in(pc.utf8_lower(text), pa.array([None, *_ABSENT])))


def as_ids(column: pa.Array, source: object) -> pa.Array:
    ids = as_text(column, source)
    ids = pc.if_else(pc.equal(ids, NULL_MARK), None, ids)
    too_long = ids.filter(pc.greater(pc.binary_length(ids), MAX_ID_BYTES))
    if len(too_long):
        raise UplError(
            f"{source} has an id of over {MAX_ID_BYTES:,} bytes: {quote(too_long[0].as_py())}. "
            "Check input.user and input.item."
        )
    return ids


def _spell_whole_numbers(column: pa.Array, source: object) -> pa.Array:
    """pandas stores integers as floats when some are missing."""
    exact = 2.0 ** {16: 11, 32: 24, 64: 53}[column.type.bit_width]
    values = to_numpy(column.cast(pa.float64()).fill_null(np.nan))
    wrong = values[(np.abs(values) >= exact) | (np.floor(values) < values)]
    if len(wrong):
        raise UplError(
            f"{source} stores ids as floating-point numbers, and {wrong[0]} is not exactly a "
            "whole one. Store them as text or integers."
        )
    return pa.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))


def as_numbers(column: pa.Array, decimal: str | None, source: object) -> tuple[Array, Array]:
    """The numbers, with NaN for none, and which of the NaNs stand for unreadable text."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        numbers = column.cast(pa.float64(), safe=False).fill_null(np.nan)
        return to_numpy(numbers), np.zeros(len(column), bool)
    text = pc.utf8_lower(as_text(column, source))
    if decimal is None:
        unsure = text.filter(pc.match_substring_regex(text, r"^[-+]?[1-9]\d{0,2},\d{3}$"))
        if len(unsure):
            raise UplError(
                f"In {source}, the comma in {unsure[0]} may mark decimals or thousands. "
                "Set input.decimal to ',' or '.'."
            )
    else:
        thousands = "," if decimal == "." else r"\."
        grouped = pc.match_substring_regex(
            text, rf"^[-+]?[1-9]\d{{0,2}}({thousands}\d{{3}})+(\D|$)"
        )
        text = pc.if_else(grouped, pc.replace_substring_regex(text, thousands, ""), text)
    for pattern, meaning in (
        (",", "."),
        ("^(true|t|yes|y)$", "1"),
        ("^(false|f|no|n)$", "0"),
        (r"^\+", ""),
        ("^−", "-"),
    ):
        text = pc.replace_substring_regex(text, pattern, meaning)
    valid = pc.match_substring_regex(text, r"^-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$")
    numbers = to_numpy(pc.if_else(valid, text, None).cast(pa.float64()).fill_null(np.nan))
    return numbers, np.isnan(numbers) & ~is_absent(text)
