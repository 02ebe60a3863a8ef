"""Cuts cells into tokens: a category, a tag, a word, a number's knot or an embedding's axis."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from pydantic import BaseModel

from upl_dist._base.errors import UplError
from upl_dist._config.features import Kind
from upl_dist._logs.catalogue import Rows
from upl_dist._logs.columns.cells import MARK, cells_as_text, split_elements
from upl_dist._logs.columns.times import as_times_of_any_standard
from upl_dist._logs.columns.values import as_numbers
from upl_dist._logs.tally import Tally, quote
from upl_dist._method import Array
from upl_dist._method.biases import DAY
from upl_dist._store.arrays import to_numpy

HASH_BITS = 48
_GROUPED = r"^-?\d{1,3}((\.\d{3})+,\d\d?|(\pZ\d{3})+(,\d\d?)?)$"  # As in much of Europe.
_READ, _SHOWN = 2000, 200  # Characters of a text.


class Column(BaseModel):
    """It is stored with a model, whose later items must be cut just as its first were."""

    name: str
    kind: Kind
    why: str = ""
    """It is passed over."""
    separator: str = MARK
    knots: list[float] = []
    """A number counts toward the two that it lies between."""
    parts: list[str] = []
    """The columns that an embedding is spread over."""
    centre: list[float] = []
    axes: list[list[float]] = []
    """An embedding's principal components, as columns."""
    reach: float | None = None
    """An embedding that is further from the centre counts as empty."""
    unit: str = ""
    """The word beside each number, such as a currency's code."""
    time_format: str | None = None
    """Of dates that are not in ISO's spelling."""

    def read_numbers(self, cells: pa.Array) -> tuple[Array, Array]:
        """As `parse_numbers`."""
        if self.time_format:
            times, unreadable = as_times_of_any_standard(cells_as_text(cells), self.time_format, "")
            return times // DAY, unreadable
        if self.unit:
            unit = re.escape(self.unit)
            cells = pc.replace_substring_regex(cells_as_text(cells), rf"^{unit} ?| ?{unit}$", "")
        return parse_numbers(cells)


class Tokens(NamedTuple):
    row: Array
    key: Array
    """The column's number, above a hash of the token."""
    value: Array

    def merged(self) -> "Tokens":
        """In order of row and key, with the mean value of any that a row has twice."""
        order = np.lexsort([self.key, self.row])
        row, key, value = (column[order] for column in self)
        first = np.flatnonzero(np.diff(row, prepend=-1) | np.diff(key, prepend=-1))
        if len(first) < len(row):
            value = np.add.reduceat(value, first) / np.diff(first, append=len(row))
        return Tokens(row[first], key[first], value.astype(np.float32))


def tokenise(columns: Sequence[Column], rows: Rows, tally: Tally) -> Tokens:
    parts = [Tokens(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for number, column in enumerate(columns):
        if column.kind != "ignore":
            row, key, value = _CUTTERS[column.kind](column, rows, tally)
            parts.append(Tokens(row, key.astype(np.int64) | number << HASH_BITS, value))
    return Tokens(*map(np.concatenate, zip(*parts, strict=True))).merged()


def list_shown_names(columns: Sequence[Column]) -> list[str]:
    return [column.name for column in columns if column.kind != "embeddings"]


def extract_shown_text(cells: pa.Array) -> pa.Array:
    """Short, and on one line."""
    text = pc.replace_substring(pc.utf8_ltrim(cells_as_text(cells), MARK), MARK, ", ")
    text = pc.utf8_slice_codeunits(text, 0, _SHOWN)
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\x00-\x1f\x7f]+", " "))


def space_words(text: pa.Array) -> pa.Array:
    """In scripts without spaces, each character is taken for a word."""
    return pc.replace_substring_regex(text, r"([\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}])", r" \1 ")


def parse_numbers(cells: pa.Array) -> tuple[Array, Array]:
    """As `as_numbers`. A price may have a sign of its currency, and an ISO date is its day."""
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        return as_numbers(cells, ".", "")
    text = cells_as_text(cells)
    try:
        return as_numbers(text.cast(pa.float64()), ".", "")
    except pa.ArrowInvalid:
        bare = pc.replace_substring_regex(text, r"^\p{Sc}\s?|\s?[\p{Sc}%]$", "")
    grouped = pc.match_substring_regex(bare, _GROUPED)
    bare = pc.if_else(grouped, pc.replace_substring_regex(bare, r"[.\pZ]", ""), bare)
    values, unreadable = as_numbers(bare, ".", "")
    day = pc.replace_substring(pc.utf8_slice_codeunits(text, 0, 10), "/", "-")
    day = pc.if_else(pc.match_substring_regex(day, r"^\d{4}-"), day, None)
    dates = pc.strptime(day, "%Y-%m-%d", "s", error_is_null=True)
    days = to_numpy(dates.cast(pa.int64()).cast(pa.float64()).fill_null(np.nan)) / 86_400
    return np.where(np.isnan(days), values, days), unreadable & np.isnan(days)


def parse_embeddings(column: Column, rows: Rows, tally: Tally) -> tuple[Array, Array]:
    """The rows that have one, and a matrix of theirs."""
    if column.parts:
        vectors = np.column_stack([parse_numbers(rows.cells[name])[0] for name in column.parts])
        filled = np.flatnonzero(~np.isnan(vectors).all(axis=1))
        vectors = vectors[filled]
    else:
        row, elements = split_elements(rows.cells[column.name], column.separator)
        values, lengths = parse_numbers(elements)[0], np.bincount(row, minlength=len(rows.ids))
        lengths[np.bincount(row, np.isfinite(values), len(lengths)) == 0] = 0  # Such as NULL.
        filled = np.flatnonzero(lengths)
        width = len(column.centre) or int(np.bincount(lengths[filled], minlength=2).argmax()) or 1
        if len(wrong := filled[lengths[filled] != width]):
            raise UplError(
                f"The embeddings in {quote(column.name)} differ in length: most have {width} "
                f"numbers, and that of item {quote(rows.ids[wrong[0]].as_py())} has "
                f"{lengths[wrong[0]]}. Fix it or leave it empty, or set features.ignore."
            )
        vectors = values[lengths[row] > 0].reshape(-1, width)
    usable = (np.abs(vectors) < 1e18).all(axis=1)
    _warn_of(filled[~usable], column, rows, tally, "an embedding with a gap")
    return filled[usable], vectors[usable]


def _warn_of(odd: Array, column: Column, rows: Rows, tally: Tally, what: str) -> None:
    if len(odd):
        message = (
            f"In {quote(column.name)}, items such as {quote(rows.ids[odd[0]].as_py())} have "
            f"{what}. Those cells count as empty."
        )
        tally.warnings.setdefault(f"column {column.name}", message)


def _hash(row: Array, texts: pa.Array) -> Tokens:
    valid = to_numpy(texts.is_valid())
    coded = pc.utf8_lower(texts.filter(valid)).dictionary_encode()
    words = coded.dictionary.cast(pa.binary()).to_pylist()
    keys = np.array([xxhash.xxh3_64_intdigest(word) >> 64 - HASH_BITS for word in words], np.int64)
    return Tokens(row[valid], keys[to_numpy(coded.indices)], np.ones(len(coded), np.float32))


def _tokenise_category(column: Column, rows: Rows, _: Tally) -> Tokens:
    return _hash(np.arange(len(rows.ids)), cells_as_text(rows.cells[column.name]))


def _tokenise_tags(column: Column, rows: Rows, _: Tally) -> Tokens:
    row, elements = split_elements(rows.cells[column.name], column.separator)
    return _hash(row, cells_as_text(elements))


def _tokenise_words(column: Column, rows: Rows, _: Tally) -> Tokens:
    text = pc.utf8_slice_codeunits(cells_as_text(rows.cells[column.name]), 0, _READ)
    text = pc.replace_substring_regex(
        space_words(text), r"<[a-zA-Z/][^<>]*>|[^\p{L}\p{M}\p{N}]+", " "
    )
    row, words = split_elements(pc.ascii_split_whitespace(text), " ")
    return _hash(row, cells_as_text(words))


def _tokenise_numbers(column: Column, rows: Rows, tally: Tally) -> Tokens:
    values, unreadable = column.read_numbers(rows.cells[column.name])
    _warn_of(np.flatnonzero(unreadable), column, rows, tally, "no number")
    row = np.flatnonzero(~np.isnan(values))
    place = np.interp(values[row], column.knots, np.arange(len(column.knots)))
    below, beyond = place.astype(int), place % 1
    both = Tokens(np.r_[row, row], np.r_[below, below + 1], np.r_[1 - beyond, beyond])
    return Tokens(*(field[both.value > 0] for field in both))


def _tokenise_embeddings(column: Column, rows: Rows, tally: Tally) -> Tokens:
    row, vectors = parse_embeddings(column, rows, tally)
    if column.reach:
        is_near = np.linalg.norm(vectors - column.centre, axis=1) <= column.reach
        _warn_of(row[~is_near], column, rows, tally, "an embedding far from all others")
        row, vectors = row[is_near], vectors[is_near]
    values = (vectors - column.centre) @ np.array(column.axes)
    axis = np.tile(np.arange(values.shape[1]), len(row))
    return Tokens(np.repeat(row, values.shape[1]), axis, values.ravel())


_CUTTERS = {
    "categories": _tokenise_category,
    "tags": _tokenise_tags,
    "text": _tokenise_words,
    "numbers": _tokenise_numbers,
    "embeddings": _tokenise_embeddings,
}
