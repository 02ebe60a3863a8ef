"""A log made of files: decided on from its first part, then read piece by piece, anywhere."""

import contextlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location, make_absolute
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import announcing, naming
from upl_dist._logs.columns.deciding import Sample, join_samples
from upl_dist._logs.columns.rule import Rule
from upl_dist._logs.files import PIECE_BYTES, Cut, File, cut_into_pieces, fingerprint
from upl_dist._logs.finding import find_files
from upl_dist._logs.formats.parts import Part, open_part
from upl_dist._logs.tally import Tally

_CHECKED_AT_ONCE = 2**18
_LAST_PIECE, _BATCHES_SKIPPED = 2**20, 32
_FEW_FOLDERS, _ROWS_A_FOLDER = 20, 1000


class EmptyTable(UplError):
    """No file at the location has a row."""


@dataclass(frozen=True)
class Log:
    files: list[File]
    first: Part
    rule: Rule
    locations: tuple[str, ...] = ()
    """The paths, folders or globs that it was given as."""

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.files)

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    def sample(self) -> Sample:
        elsewhere = partial(_read_rows_elsewhere, self.files, self.first, self.rule.settings)
        return Sample(self.first.file, self.first.names, self.first.sample(), elsewhere)

    def add_own_outcomes(self) -> "Log":
        return replace(self, rule=self.sample().add_own_outcomes(self.rule))

    def announce(self, warn_of_non_clicks: bool = False) -> None:
        """Say what was decided, and show the first rows as they were read."""
        sample = self.sample()
        more = f", first of {len(self.files):,} files" * (len(self.files) > 1)
        announcing.announce(sample, self.rule, f"{self.first.reader}{more}")
        if warn_of_non_clicks:
            announcing.warn_of_non_clicks(sample, self.rule)

    def make_tally(self) -> Tally:
        return Tally(self.rule.settings.max_bad_rows)

    def pieces(self, size: int = PIECE_BYTES) -> list[tuple[File, Cut]]:
        return cut_into_pieces(self.files, size)

    def read(self, file: File, cut: Cut, tally: Tally) -> Iterator[pa.Table]:
        """The usable rows of one piece, as user, item, time and click."""
        if (part := self._open(file)) is not None:
            places = self.rule.places if part is self.first else self._places_in(part)
            optional = places.get("time") if self.rule.time_is_optional else None
            for found in part.read(list(places.values()), cut, tally, optional):
                yield self.rule.apply(dict(zip(places, found, strict=True)), file, tally)

    def read_columns(self, places: list[int], file: File, cut: Cut) -> Iterator[list[pa.Array]]:
        """Of one piece, as they are stored. The `places` are those in the first part."""
        if (part := self._open(file)) is not None:
            here = locate_columns(part, self.first, {f"column {n + 1}": n for n in places})
            yield from part.read(list(here.values()), cut, Tally())

    def _open(self, file: File) -> Part | None:
        if file == self.first.file:
            return self.first
        return open_part(file, self.rule.settings, self.first)

    def _places_in(self, part: Part) -> dict[str, int]:
        places = self.rule.places
        try:
            return locate_columns(part, self.first, places)
        except UplError:
            if not self.rule.time_is_optional:
                raise
        return locate_columns(part, self.first, {r: n for r, n in places.items() if r != "time"})

    def batches(self, tally: Tally) -> Iterator[pa.Table]:
        """Stream the whole log through this process."""
        for file in self.files:
            yield from self.read(file, Cut(), tally)


def locate_columns(part: Part, first: Part, places: dict[str, int]) -> dict[str, int]:
    """Where another part has the columns that were chosen in the first."""
    if not (part.has_header and first.has_header):
        if len(part.names) != len(first.names):
            raise UplError(
                f"{part.file} has {len(part.names)} columns and {first.file} has "
                f"{len(first.names)}. Without headers, the parts of a log must be alike."
            )
        if not part.has_header:
            return places
    found = {}
    for role, place in places.items():
        name = first.names[place]
        options = (name and naming.find_named(name, part.names)) or naming.find_candidates(
            role, part.names
        )
        if part.names == first.names:
            options = [place]
        if len(options) != 1:
            raise UplError(
                f"{part.file} has no one {role} column to match that of {first.file}. "
                + naming.describe_names(part.names)
            )
        found[role] = options[0]
    return found


def open_first_part(
    files: list[File], settings: InputSettings, location: str
) -> tuple[Part, Sample]:
    """The first part that has rows."""
    opened = None
    for file in files:
        if part := open_part(file, settings):
            rows = part.sample()
            opened = (
                part,
                Sample(
                    file, part.names, rows, partial(_read_rows_elsewhere, files, part, settings)
                ),
            )
            if len(rows[0]):
                break
    if opened is None:
        raise EmptyTable(f"{format_location(location)} is empty.")
    return opened


def _read_rows_elsewhere(files: list[File], first: Part, settings: InputSettings) -> list[pa.Array]:
    """The last rows, and the first of each folder by a column with few values, as events have."""
    found = [_read_last_rows(files, first, settings)]
    for key in first.file.partitions:
        folders = {file.partitions.get(key): file for file in files}
        for file in folders.values() if 1 < len(folders) <= _FEW_FOLDERS else ():
            with contextlib.suppress(UplError):
                if (part := open_part(file, settings, first)) and part.names == first.names:
                    found.append([column[:_ROWS_A_FOLDER] for column in part.sample()])
    return join_samples(found)


def _read_last_rows(files: list[File], first: Part, settings: InputSettings) -> list[pa.Array]:
    """Rows from the log's end, or from far into a file that cannot be cut."""
    places = range(len(first.names))
    for file, cut in (
        cut_into_pieces(files, _LAST_PIECE)[-1],
        (files[-1], Cut()),
        (first.file, Cut()),
    ):
        with contextlib.suppress(UplError):
            part = open_part(file, settings, first)
            if part and part.names == first.names:
                batches = islice(part.read(places, cut, Tally()), _BATCHES_SKIPPED)
                if last := deque((rows for rows in batches if len(rows[0])), 1):
                    return last[0]
    return first.sample()


def open_log(
    paths: str | list[str],
    settings: InputSettings,
    *,
    needs_time: bool | None = False,
    checks_values: bool = True,
) -> Log:
    paths = [paths] if isinstance(paths, str) else paths
    files, location = find_files(paths), ", ".join(paths[:3])
    first, sample = open_first_part(files, settings, location)
    log = Log(
        files,
        first,
        sample.decide(settings, needs_time, checks_values),
        tuple(map(make_absolute, paths)),
    )
    if log.size < _CHECKED_AT_ONCE:
        tally = log.make_tally()
        for _ in log.batches(tally):
            pass
        tally.refuse_if_bad()
        if not tally.read:
            raise EmptyTable(
                f"{format_location(location)} is empty: it has column names and no rows."
            )
    return log
