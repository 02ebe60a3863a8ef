"""A training log that a Python program holds in memory."""

import contextlib
import dataclasses
import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import announcing
from upl_dist._logs.finding import find_files
from upl_dist._logs.formats.frames import Columns, is_only_a_stream
from upl_dist._logs.formats.streams import read_tables
from upl_dist._logs.log import Log, open_first_part
from upl_dist._store.arrays import encode_parquet
from upl_dist._store.folder import Folder

_COPY = "frame.parquet"
_HEAD = 2**18


class Frame:
    """Spark's tasks read it from a passing copy in the run folder."""

    def __init__(self, table: Any, settings: InputSettings, needs_time: bool | None) -> None:
        rest = read_tables(table) if is_only_a_stream(table) else None
        self._columns = Columns(table if rest is None else _read_head(rest))
        if not self._columns.rows:
            raise UplError(f"The log is empty: {self._columns.label} has no entries.")
        self._rule, self._rows = (
            self._columns.sample.decide(settings, needs_time),
            self._columns.rows,
        )
        described = {f"text {place}": place for place in self._rule.descriptions.values()}
        self._places = self._rule.places | described
        used = {name: self._columns.get(place) for name, place in self._places.items()}
        self._bytes = encode_parquet(used) if rest is None else self._spooled(pa.table(used), rest)
        self.fingerprint = xxhash.xxh3_128_hexdigest(self._bytes)

    def _spooled(self, head: pa.Table, rest: Iterator[pa.Table]) -> pa.Buffer:
        """A stream may be larger than memory, and may not be read twice."""
        places = list(self._places.values())
        with tempfile.TemporaryFile() as file:
            with pq.ParquetWriter(file, head.schema) as writer:
                writer.write_table(head, _HEAD)
                while (more := _read_head(rest)) is not None:
                    self._rows += len(more)
                    writer.write_table(more.select(places).rename_columns(head.column_names), _HEAD)
            file.flush()
            return pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def announce(self, warn_of_non_clicks: bool = False) -> None:
        announcing.announce(self._columns.sample, self._rule, f"{self._rows:,} rows")
        if warn_of_non_clicks:
            announcing.warn_of_non_clicks(self._columns.sample, self._rule)

    @contextlib.contextmanager
    def copy_to(self, folder: Folder) -> Iterator[Log]:
        try:
            folder.write(_COPY, self._bytes, durable=False)
            files = find_files(folder.child(_COPY))
            places = {role: place for place, role in enumerate(self._rule.places)}
            first, _ = open_first_part(files, InputSettings(format="parquet"), _COPY)
            described = {name: n for n, name in enumerate(self._rule.descriptions, len(places))}
            rule = dataclasses.replace(self._rule, places=places, descriptions=described)
            yield Log(files, first, rule)
        finally:
            folder.remove(_COPY)


def _read_head(tables: Iterator[pa.Table]) -> pa.Table | None:
    """The next of them together, up to about `_HEAD` rows."""
    parts, rows = [], 0
    for table in tables:
        parts.append(table)
        if (rows := rows + len(table)) >= _HEAD:
            break
    return pa.concat_tables(parts) if parts else None
