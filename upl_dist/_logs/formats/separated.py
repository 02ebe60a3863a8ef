"""The formats of separated text: tables, adjacency lists, rating matrices and Matrix Market."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import naming
from upl_dist._logs.files import Cut
from upl_dist._logs.formats.dialect import Dialect
from upl_dist._logs.formats.records import Splitter
from upl_dist._logs.formats.text import Text
from upl_dist._logs.tally import Tally, quote
from upl_dist._store.arrays import to_numpy

_SPOKEN = {"\t": "tabs", " ": "spaces", "\x01": "control-A"}


_ESCAPED = "a backslash escapes a separator, as after UNLOAD with ESCAPE. Export it as quoted CSV"


class Separated:
    """CSV, TSV and their kin."""

    kind = "text"

    def __init__(self, text: Text, dialect: Dialect, settings: InputSettings) -> None:
        whole = settings.multiline or dialect.has_quoted_breaks
        self._text, self.dialect = dataclasses.replace(text, whole=whole), dialect
        self._skip = dialect.skip
        self.names = dialect.names

    def __str__(self) -> str:
        separator, encoding = self.dialect.separator, self._text.encoding
        titles = self._skip - (self.dialect.header is not None)
        facts = [
            f"{self.kind} separated by {_SPOKEN.get(separator, repr(separator))}",
            "no header" if self.dialect.header is None else "a header",
            f"{titles} title line{'s' * (titles > 1)} skipped" if titles > 0 else "",
            encoding,
        ]
        return ", ".join(filter(None, facts))

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        for records in self.records(cut, tally):
            tally.read += len(records)
            records = self._fitting(records, max(wanted), tally)
            starts, fields = to_numpy(records.offsets), records.values
            places = [starts[:-1] + place for place in wanted]
            found = [fields.take(pa.array(at, mask=at >= starts[1:])) for at in places]
            if self.dialect.header is not None:
                found = self._drop_headers(found, wanted, tally)
            yield found

    def records(self, cut: Cut, tally: Tally) -> Iterator[pa.ListArray]:
        splitter = Splitter(self.dialect.separator, self._text.file, tally, self.dialect.width)
        skip = 0 if cut.number else self._skip
        for records in splitter.records(self._text.blocks(cut, tally)):
            # The piece before a cut is read from a sure start, so it sees any field that is cut.
            if splitter.ended_in_quotes and not self._text.ends_with(cut):
                raise UplError(
                    f"{self._text.file} has a line break inside quotes. Set input.multiline=true."
                )
            if len(records) > skip:
                yield records[skip:]
            skip = max(0, skip - len(records))

    def _fitting(self, records: pa.ListArray, last: int, tally: Tally) -> pa.ListArray:
        """Leave out records with too many fields, or too few to hold the wanted columns."""
        width, offsets = len(self.names), to_numpy(records.offsets)
        lengths = np.diff(offsets)
        if (lengths == width).all():
            return records
        filled = np.concatenate([[0], np.cumsum(to_numpy(pc.binary_length(records.values)))])
        extra = filled[offsets[1:]] - filled[np.minimum(offsets[:-1] + width, offsets[1:])]
        bad = (extra > 0) | (lengths <= min(last, 1))
        named = max((n + 1 for n, name in enumerate(self.names) if name), default=width)

        def example(rows: np.ndarray) -> str:
            row = records[int(rows.argmax())].as_py()
            text = f"{quote(self.dialect.separator.join(row))} has {len(row)} fields, not {width}"
            return text + f" ({_ESCAPED})" * _has_escapes(row, width)

        if bad.any():
            tally.unparseable(bad.sum(), self._text.file, example(bad))
        if (short := ~bad & (lengths < named)).any():
            message = f"Short rows were read from the left. In {self._text.file}, {example(short)}."
            tally.warnings.setdefault("short", message)
        return records.filter(~bad)

    def _drop_headers(
        self, found: list[pa.Array], wanted: Sequence[int], tally: Tally
    ) -> list[pa.Array]:
        """Files joined end to end repeat their header."""
        same = [
            pc.equal(c, self.names[at]).fill_null(False)
            for c, at in zip(found, wanted, strict=True)
        ]
        repeated = np.logical_and.reduce([to_numpy(column) for column in same])
        tally.drop("repeated_header", repeated.sum())
        return [column.filter(~repeated) for column in found] if repeated.any() else found


class Adjacency(Separated):
    """Each line is a user, then that user's items."""

    kind = "adjacency lists"

    def __init__(self, text: Text, dialect: Dialect, settings: InputSettings) -> None:
        header = dialect.header if dialect.known_names or settings.header else None
        super().__init__(text, dataclasses.replace(dialect, header=header), settings)
        self._skip = 0 if header is None else header + 1
        self.names = ["user", "item"]

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        for records in self.records(cut, tally):
            items = pc.list_slice(records, 1)
            users = pc.list_element(records, 0).take(pc.list_parent_indices(items))
            alone = np.count_nonzero(to_numpy(pc.list_value_length(items)) == 0)
            tally.read += len(users) + int(alone)
            tally.drop("no_item", int(alone))
            yield [(users, items.flatten())[place] for place in wanted]


class Matrix(Separated):
    """A row for each user and a column for each item, both numbered from 0. A 0 is no rating."""

    kind = "a matrix"

    def __init__(self, text: Text, dialect: Dialect, settings: InputSettings) -> None:
        super().__init__(text, dialect, settings)
        self._text = dataclasses.replace(text, whole=True)
        self.names = ["user", "item", "rating"]

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        first, width = 0, self.dialect.width
        for records in self.records(cut, tally):
            cells = records.flatten()
            numeric = pc.all(pc.match_substring_regex(cells, r"^(-?[\d.,]+([eE][-+]?\d+)?)?$"))
            if (np.diff(to_numpy(records.offsets)) != width).any() or not numeric.as_py():
                raise UplError(
                    f"{self._text.file} is not a matrix: every row must have {width} numbers. "
                    "Check input.format."
                )
            blank = pc.match_substring_regex(cells, r"^[0.,]*([eE].*)?$")
            rated = np.flatnonzero(~to_numpy(blank))
            ids = [pa.array(n).cast(pa.string()) for n in (rated // width + first, rated % width)]
            first += len(records)
            tally.read += len(rated)
            yield [(*ids, cells.take(rated))[place] for place in wanted]


class MatrixMarket(Separated):
    """A banner, comments and the sizes, then a row, a column and perhaps a value on each line."""

    def __init__(self, text: Text, dialect: Dialect, settings: InputSettings) -> None:
        banner = [word.lower() for word in dialect.rows[0]]
        sizes = next((n for n, row in enumerate(dialect.rows) if row[0][:1] != "%"), None)
        if banner[2:3] + banner[4:] != ["coordinate", "general"] or sizes is None:
            raise UplError(
                f"{text.file} is a Matrix Market file, but not of general coordinates. Save the "
                "matrix as a sparse one, with symmetry general."
            )
        super().__init__(text, dialect, settings)
        self._skip = sizes + 1
        self.names = ["user", "item", "value"][: 2 if banner[3] == "pattern" else 3]

    def __str__(self) -> str:
        return "Matrix Market coordinates, with users as rows"


def _has_escapes(row: list[str], width: int) -> bool:
    escapes = sum(cell.endswith("\\") for cell in row[:-1])
    return escapes > 0 and len(row) - escapes == width


def refuse_blocks(head: str, source: object) -> None:
    """Lines such as `11:`, each above rows that belong to it, as in the Netflix Prize's files."""
    lines = [line.strip(' \t,;"') for line in head.splitlines()[:2000] if line.strip()]
    labels = [line for line in lines if re.fullmatch(r"[^\s,;|:]+:", line)]
    if (len(labels) > 1 and labels[0] in lines[:3]) or re.fullmatch(r"\d+:", "".join(lines[:1])):
        raise UplError(
            f"{source} has blocks of rows, each under a line such as {quote(labels[0])}. Rewrite "
            "it with that item or user on every row of its block."
        )


def refuse_other_shapes(dialect: Dialect, source: object, may_be_wide: bool) -> None:
    """The first two fields of an adjacency list or a matrix would pass for a log."""
    rows = dialect.rows[dialect.skip :]
    if dialect.header is not None and not naming.are_placeholders(dialect.names):
        return
    bracketed = sum(row[0][:1] in ("[", "(") and row[-1].endswith(("]", ")")) for row in rows)
    if dialect.width > 1 and (bracketed > 0.9 * len(rows) or dialect.rows[0][0].startswith("[[")):
        raise UplError(
            f"{source} holds lists or tuples without names. Save it as CSV, or as JSON records."
        )
    lengths = {len(row) for row in rows}
    if any(_has_escapes(row, min(lengths)) for row in rows):
        raise UplError(f"The rows of {source} differ in length: {_ESCAPED}.")
    if may_be_wide and dialect.regularity > 0.95:
        return
    zeros = sum(cell.strip("0.") == "" for row in rows for cell in row[:2])
    small = all(len(cell) <= 3 and cell[:1].isdigit() for row in rows for cell in row)
    if (
        dialect.width > 4
        and len(lengths) == 1
        and small
        and (zeros > len(rows) / 2 or dialect.width > 20)
    ):
        shape, name = "a matrix of ratings", "matrix"
    elif (dialect.regularity < 0.7 and len(lengths - {1}) > 1) or dialect.width > 20:
        shape, name = "lists of each user's items", "adjacency"
    else:
        return
    raise UplError(
        f"{source} looks like {shape}. If so, set input.format={name}; if it has a row for each "
        "click, set input.format=csv."
    )
