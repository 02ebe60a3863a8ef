"""A training log that a Python program holds in memory."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import xxhash

from upl_dist._config.input import InputSettings
from upl_dist._errors import UplError
from upl_dist._logs.files import find_files
from upl_dist._logs.formats.frames import Columns
from upl_dist._logs.log import Log, first_part
from upl_dist._store.arrays import parquet_bytes
from upl_dist._store.folder import Folder

_COPY = "frame.parquet"


class Frame:
    """Spark's tasks read it from a passing copy in the run folder."""

    def __init__(self, table: Any, settings: InputSettings, needs_time: bool | None) -> None:
        self._columns = Columns(table)
        if not self._columns.rows:
            raise UplError(f"The log is empty: {self._columns.label} has no entries.")
        self._rule = self._columns.sample.decide(settings, needs_time)
        self._bytes = parquet_bytes({r: self._columns.get(n) for r, n in self._rule.places.items()})
        self.fingerprint = xxhash.xxh3_128_hexdigest(self._bytes)

    def announce(self, warn_if_unruled: bool = False) -> None:
        self._columns.sample.announce(self._rule, f"{self._columns.rows:,} rows")
        if warn_if_unruled:
            self._columns.sample.warn_if_unruled(self._rule)

    @contextlib.contextmanager
    def copied_to(self, folder: Folder) -> Iterator[Log]:
        try:
            folder.write(_COPY, self._bytes, durable=False)
            files = find_files(folder.child(_COPY))
            places = {role: place for place, role in enumerate(self._rule.places)}
            first, _ = first_part(files, InputSettings(format="parquet"), _COPY)
            yield Log(files, first, dataclasses.replace(self._rule, places=places))
        finally:
            folder.remove(_COPY)
