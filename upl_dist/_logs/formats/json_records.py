"""JSON records, one on each line or all in one document. Nested names are joined with dots."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._logs.columns.literals import parse
from upl_dist._logs.columns.values import as_strings
from upl_dist._logs.files import Cut
from upl_dist._logs.formats.text import Text
from upl_dist._logs.tally import Tally, quote

MAX_DOCUMENT = 64 * 2**20
MAX_DEPTH = 32
_MAX_NAMES = 2000
_SAMPLED, _BATCH = 2000, 32_768
START = re.compile(r"""[\s\[]*+{\s*+u?["']""")

_Row = dict[str, str | None]


class JsonLines:
    def __init__(self, text: Text, head: str) -> None:
        self._text = text
        self.names = self._names(filter(None, map(_parse_record, _read_lines(head)[:_SAMPLED])))

    def __str__(self) -> str:
        return "JSON Lines"

    def read(
        self, wanted: Sequence[int], cut: Cut, tally: Tally, optional: int | None = None
    ) -> Iterator[list[pa.Array]]:
        """The column `optional` is left empty in a record whose rows it would change."""
        keys = [self.names[place] for place in wanted]
        paths, needed = (
            _list_paths(keys),
            _list_paths(self.names[n] for n in wanted if n != optional),
        )
        for records in self.records(cut, tally):
            rows = []
            for record in records:
                try:
                    rows += _find_rows_if_alike(record, paths, needed)
                except ValueError as error:
                    tally.read += 1
                    tally.unparseable(1, self._text.file, f"a record {error}")
            tally.read += len(rows)
            if rows:
                yield [as_strings([row.get(key) for row in rows]) for key in keys]

    def records(self, cut: Cut, tally: Tally) -> Iterator[list[Any]]:
        for block in self._text.blocks(cut, tally):
            records = []
            for line in _read_lines(block):
                if (record := _parse_record(line)) is None:
                    tally.read += 1
                    tally.unparseable(1, self._text.file, f"{quote(line)} is not a JSON object")
                else:
                    records.append(record)
            yield records

    def _names(self, records: Iterable[Any]) -> list[str]:
        names: dict[str, None] = {}
        for name in (name for record in records for name, _, _ in list_leaves(record, _SAMPLED)):
            names[name] = None
            if len(names) == _MAX_NAMES:
                break
        if not names:
            raise UplError(
                f"{self._text.file} has no JSON record with a value within {MAX_DEPTH} levels. "
                "Give one whole object on each line, or one array of objects."
            )
        return list(names)


class JsonDocument(JsonLines):
    """An array of records, or records spread over lines. One task parses it whole."""

    def __init__(self, text: Text) -> None:
        self._text = text
        self.names = self._names(islice(self._parsed(), _SAMPLED))

    def __str__(self) -> str:
        return "a JSON document"

    def records(self, cut: Cut, tally: Tally) -> Iterator[list[Any]]:
        if not cut.number:
            records = self._parsed()
            yield from iter(lambda: list(islice(records, _BATCH)), [])

    def _parsed(self) -> Iterator[Any]:
        content, complete = self._text.start(MAX_DOCUMENT)
        if not complete:
            raise UplError(
                f"{self._text.file} is one JSON document of over {MAX_DOCUMENT // 2**20} MiB. "
                "Save it as JSON Lines, with one object on each line."
            )
        try:
            values = parse(content)
        except ValueError as error:
            raise UplError(f"{self._text.file} is not valid JSON: {error}.") from None
        return (
            each for value in values for each in (value if isinstance(value, list) else [value])
        )


def is_document(start: str) -> bool:
    """Whether a text begins with JSON whose first record is not a line of its own."""
    if not START.match(start):
        return False
    first = next(line for line in re.split(r"[\r\n]", start) if "{" in line).strip()
    if _parse_record(first.strip("[],")) is not None:
        return False
    return start.lstrip().startswith("[") or first.endswith(("{", "[", ","))


def _read_lines(block: str) -> list[str]:
    """The objects of a block, also when they are the elements of an array, one to a line."""
    lines = (line.strip().strip("[],") for line in block.replace("\r", "\n").split("\n"))
    return list(filter(None, lines))


def _parse_record(line: str) -> dict[str, Any] | None:
    try:
        [record] = parse(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def list_leaves(record: Any, most: int | None = None) -> Iterator[tuple[str, str | None, bool]]:
    """Each value's name, its text, and whether it is in a list. `most` cuts long lists short."""

    def below(value: Any, path: str, depth: int, listed: bool) -> Iterator[Any]:
        if depth > MAX_DEPTH or len(path) > 1024:
            return
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from below(inner, f"{path}.{key}" if path else key, depth + 1, listed)
        elif isinstance(value, list):
            for inner in value[:most]:
                yield from below(inner, path, depth + 1, True)
        elif path:
            yield path, _as_text(value), listed

    return below(record, "", 0, False)


def _list_paths(keys: Iterable[str]) -> set[str]:
    """The keys, and all that lead to them."""
    return {key[: dot.start()] for key in keys for dot in re.finditer(r"\.|\Z", key)}


def _find_rows_if_alike(record: Any, wanted: set[str], needed: set[str]) -> list[_Row]:
    try:
        rows = _find_rows(record, "", wanted, 0)
    except ValueError:
        return _find_rows(record, "", needed, 0)
    if len(rows) == 1 or wanted == needed:
        return rows
    plain = _find_rows(record, "", needed, 0)
    return rows if len(rows) == len(plain) else plain


def _find_rows(value: Any, path: str, wanted: set[str], depth: int) -> list[_Row]:
    """A list gives a row for each element. Lists side by side pair up, and the rest repeats."""
    if depth > MAX_DEPTH:
        raise ValueError(f"is nested over {MAX_DEPTH} levels deep")
    if isinstance(value, list):
        return [row for inner in value for row in _find_rows(inner, path, wanted, depth + 1)] or [
            {}
        ]
    if not isinstance(value, dict):
        return [{path: _as_text(value)}]
    common: _Row = {}
    lists = []
    for key, inner in value.items():
        if (name := f"{path}.{key}" if path else key) not in wanted:
            continue
        if not isinstance(inner, dict | list):
            common[name] = _as_text(inner)
        elif len(found := _find_rows(inner, name, wanted, depth + 1)) > 1 or isinstance(
            inner, list
        ):
            lists.append(found)
        else:
            common |= found[0]
    if len(set(map(len, lists))) > 1:
        raise ValueError("has lists of different lengths")
    rows = zip(*lists, strict=True) if lists else [()]
    return [common | {k: v for part in parts for k, v in part.items()} for parts in rows]


def _as_text(value: str | bool | None) -> str | None:
    return str(value).lower() if isinstance(value, bool) else value
