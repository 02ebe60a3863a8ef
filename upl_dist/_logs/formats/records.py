"""Splits separated text into records of trimmed fields."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from statistics import mode
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._logs.formats.text import MAX_LINE
from upl_dist._logs.tally import Tally, quote
from upl_dist._store.arrays import to_numpy

# Python's csv module takes one character, so this one stands in for a longer separator.
_STAND_IN = "\uffff"


class Splitter:
    def __init__(self, separator: str, source: object, tally: Tally, width: int = 0) -> None:
        """`width` is the number of fields in a record, if that is known."""
        self._separator, self._source, self._tally = separator, source, tally
        self._delimiter = separator if len(separator) == 1 else _STAND_IN
        self.ended_in_quotes, self._marks = False, width - 1
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))

    def records(self, blocks: Iterable[str]) -> Iterator[pa.ListArray]:
        """One list of fields for each record that is not blank."""
        open_lines: list[str] = []
        for block in blocks:
            if open_lines or '"' in block:
                lines = io.StringIO(block.replace(self._separator, self._delimiter), newline="")
                rows, open_lines = self._quoted([*open_lines, *lines], last=False)
                yield self._tidy(pa.array(rows, pa.list_(pa.string())))
            else:
                yield self._tidy(self._plain(block))
        if open_lines:
            self.ended_in_quotes = True
            yield self._tidy(
                pa.array(self._quoted(open_lines, last=True)[0], pa.list_(pa.string()))
            )

    def _plain(self, block: str) -> pa.ListArray:
        lines = pc.split_pattern(pa.array([block.replace("\r", "\n")]), "\n").flatten()
        if self._separator == " ":
            return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        return pc.split_pattern(lines, self._separator)

    def _quoted(self, lines: list[str], last: bool) -> tuple[list[list[str]], list[str]]:
        """The records, and the lines of one that may go on in the next block."""
        rows, done, is_row = [], 0, self._unquoted_rows(lines)
        while done < len(lines):
            first, reader = done, self._reader(map(lines.__getitem__, range(done, len(lines))))
            try:
                for row in reader:
                    if first + reader.line_num > done + 1 and is_row(done):
                        raise csv.Error("a stray quote")
                    rows.append(row)
                    done = first + reader.line_num
            except csv.Error as error:
                if "end of data" in str(error) and not (last or is_row(done)):
                    return rows, lines[done:]
                # Going on from the next line keeps a stray quote from swallowing good rows.
                rows.append(self._irregular(lines[done], is_row(done)))
                done += 1
        return rows, []

    def _unquoted_rows(self, lines: list[str]) -> Callable[[int], bool]:
        """Tells whether a line is a whole row as it is, since it and the next have every field.

        Those who write tabs or pipes seldom quote. Commas and the like occur in quoted prose.
        """

        @cache
        def usual() -> int:
            counts = [line.count(self._delimiter) for line in lines[:1000] if line.strip()]
            return self._marks if self._marks > 0 else max(counts[0], mode(counts))

        return lambda at: (
            self._separator not in (",", ";", " ")
            and all(
                line.count(self._delimiter) == usual() > 0
                for line in lines[at : at + 2]
                if line.strip()
            )
        )

    def _reader(self, lines: Iterable[str], escapechar: str | None = None) -> Any:
        return csv.reader(
            lines,
            delimiter=self._delimiter,
            escapechar=escapechar,
            skipinitialspace=True,
            strict=True,
        )

    def _irregular(self, line: str, is_row: bool) -> list[str]:
        """A line with spaces after a closing quote, with \\" for a quote, or with no quoting."""
        snug = re.sub(f'" +(?={re.escape(self._delimiter)}|[\r\n])', '"', line)
        for escapechar in (None, "\\"):
            try:
                return next(self._reader([snug], escapechar))
            except csv.Error:
                continue
        fields = line.split(self._delimiter)
        if is_row or all(field.count('"') % 2 == 0 for field in fields):
            return fields
        self._tally.read += 1
        self._tally.unparseable(1, self._source, f"{quote(line.strip())} has an unmatched quote")
        return []

    def _tidy(self, records: pa.ListArray) -> pa.ListArray:
        fields = pc.utf8_trim_whitespace(records.flatten())
        if self._delimiter != self._separator:
            fields = pc.replace_substring(fields, self._delimiter, self._separator)
        offsets = to_numpy(records.offsets)
        filled = np.concatenate([[0], np.cumsum(to_numpy(pc.binary_length(fields)))])
        return pa.ListArray.from_arrays(offsets, fields).filter(np.diff(filled[offsets]) > 0)
