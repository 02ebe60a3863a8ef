"""The formats that name their own columns: JSON Lines, Parquet and ORC."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from upl_dist._errors import UplError
from upl_dist._logs.files import Cut, File
from upl_dist._logs.tally import Tally, quote
from upl_dist._logs.text import Text

# Numbers stay the text that they were written as.
_DECODE = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None).decode


class JsonLines:
    def __init__(self, text: Text, head: str) -> None:
        self._text = text
        records = (_record(line) for line in _lines(head)[:2000])
        self.names = list({key: None for record in records for key in record or ()})
        if not self.names:
            raise UplError(
                f"{text.file} is not JSON Lines, which has one whole object on each line."
            )

    def __str__(self) -> str:
        return "JSON Lines"

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        keys = [self.names[place] for place in wanted]
        for block in self._text.blocks(cut, tally):
            rows = []
            for line in _lines(block):
                tally.read += 1
                record = _record(line)
                if record is None:
                    tally.unparseable(1, self._text.file, f"{quote(line)} is not a JSON object")
                else:
                    rows.append([record.get(key) for key in keys])
            if rows:
                yield [_strings(column) for column in zip(*rows, strict=True)]


def _lines(block: str) -> list[str]:
    """The objects of a block, also when they are the elements of an array, one to a line."""
    lines = (line.strip().strip("[],") for line in block.replace("\r", "\n").split("\n"))
    return list(filter(None, lines))


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = _DECODE(line)
    except (ValueError, RecursionError):
        return None
    return dict(_flat(record)) if isinstance(record, dict) else None


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, bool):
            yield prefix + key, str(value).lower()
        elif not isinstance(value, list):
            yield prefix + key, value


def _strings(values: Sequence[str | None]) -> pa.Array:
    try:
        return pa.array(values, pa.string())
    except UnicodeError:  # JSON can spell half of a surrogate pair, and UTF-8 cannot.
        return pa.array([v and v.encode(errors="backslashreplace").decode() for v in values])


class Parquet:
    def __init__(self, file: File) -> None:
        self._file = file
        with file.open() as source:
            self.names = pq.ParquetFile(source).schema_arrow.names

    def __str__(self) -> str:
        return "Parquet"

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        names = [self.names[place] for place in wanted]
        with self._file.open() as source:
            parquet = pq.ParquetFile(source, buffer_size=2**20, pre_buffer=False)
            for group in cut.span(parquet.num_row_groups):
                for batch in parquet.iter_batches(32_768, [group], names, use_threads=False):
                    tally.read += len(batch)
                    yield [batch[name] for name in names]


class Orc:
    def __init__(self, file: File) -> None:
        from pyarrow import orc

        self._file, self._open = file, orc.ORCFile
        with file.open() as source:
            self.names = self._open(source).schema.names

    def __str__(self) -> str:
        return "ORC"

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        names = [self.names[place] for place in wanted]
        with self._file.open() as source:
            orc = self._open(source)
            for stripe in cut.span(orc.nstripes):
                batch = orc.read_stripe(stripe, names)
                tally.read += len(batch)
                yield [batch[name] for name in names]
