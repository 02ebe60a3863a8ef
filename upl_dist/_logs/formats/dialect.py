"""Works out the separator and the header of a text file from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import naming
from upl_dist._logs.formats.records import Splitter
from upl_dist._logs.tally import Tally

_NEVER_IN_TEXT = ("\x01", "\x1f", "\t")
_SEPARATORS = (*_NEVER_IN_TEXT, "::", ";", "|", ",", " ")
_ROWS = 500
_TITLE_ROWS = 30
_NUMBER = re.compile(r"[-+]?[\d.,]+")


@dataclass(frozen=True)
class Dialect:
    separator: str
    rows: list[list[str]]
    """The first records."""
    header: int | None
    """Which of them names the columns."""
    known_names: int
    """How many of its names we were looking for."""

    @cached_property
    def width(self) -> int:
        if self.header is not None:
            return len(self.names)
        counts = Counter(map(len, self.rows))
        return max(counts, key=lambda width: (counts[width], width), default=0)

    @cached_property
    def names(self) -> list[str]:
        if self.header is None:
            return [""] * self.width
        names, data = self.rows[self.header], self.rows[self.header + 1 :]
        # R's write.table starts each row with its name, and gives that column none.
        longer = all(len(row) == len(names) + 1 and row[-1] for row in data)
        numbered = all(row[0].isdecimal() for row in data) and len({r[0] for r in data}) == len(
            data
        )
        return ["", *names] if len(data) > 2 and longer and numbered else names

    @property
    def skip(self) -> int:
        """The records above the data: titles, comments and the header."""
        if self.header is not None:
            return self.header + 1
        titles = (n for n, row in enumerate(self.rows) if not _is_title(row, self.width))
        return next(titles, 0)

    @property
    def regularity(self) -> float:
        data = self.rows[self.skip :]
        return sum(len(row) == self.width for row in data) / len(data) if data else 1.0

    @property
    def has_quoted_breaks(self) -> bool:
        return any("\n" in cell or "\r" in cell for row in self.rows for cell in row)


def sniff(head: str, settings: InputSettings, source: object, usual: str | None = None) -> Dialect:
    """`usual` is the separator of the log's other parts."""
    tried = [settings.separator] if settings.separator else [s for s in _SEPARATORS if s in head]
    if not settings.separator and (declared := re.match(r'\s*"?sep=([,;|\t])', head, re.I)):
        tried = [declared[1]]
    if tried == ["^A"] and "\x01" in head:  # As a terminal shows it.
        tried = ["\x01"]
    dialects = [_try_dialect(head, separator, settings) for separator in tried or [","]]
    if settings.format in ("adjacency", "matrix"):
        return max(dialects, key=lambda d: sum(len(row) > 1 for row in d.rows))
    best = max(dialects, key=lambda d: (d.known_names if d.width > 1 else 0, d.separator != " "))
    if best.known_names and best.width > 1:
        return best
    regular = [d for d in dialects if d.width > 1 and d.regularity > 0.5]
    if not regular:
        return max(dialects, key=lambda d: sum(len(row) > 1 for row in d.rows))
    return next((d for d in regular if d.separator == usual), None) or _choose(regular, source)


def _choose(dialects: list[Dialect], source: object) -> Dialect:
    """Between separators that each cut the lines evenly."""
    best = dialects[0]
    if best.separator in _NEVER_IN_TEXT:
        return best
    if best.separator == "," and dialects[-1].separator == " " and dialects[-1].width > 2:
        cells = [cell for row in dialects[-1].rows for cell in row[:2]]
        if not any("," in cell for cell in cells) and all(map(_NUMBER.fullmatch, cells)):
            return dialects[-1]  # The commas are decimal ones.
    most = max(d.regularity for d in dialects if d is best or d.separator != " ")
    best, *alternatives = (d for d in dialects if d.regularity >= most - 0.05)
    for alternative in alternatives:
        ids = [cell for row in best.rows[best.skip :] for cell in row[:2]]
        if alternative.separator != " " and any(alternative.separator in cell for cell in ids):
            raise UplError(
                f"The fields of {source} could be separated by {best.separator!r} or by "
                f"{alternative.separator!r}. Set input.separator to {best.separator!r} or "
                f"{alternative.separator!r}."
            )
    return best


def _try_dialect(head: str, separator: str, settings: InputSettings) -> Dialect:
    batches = Splitter(separator, "", Tally()).records([head])
    rows = [row for batch in batches for row in batch[:_ROWS].to_pylist()][:_ROWS]
    bare = Dialect(separator, rows, None, 0)
    if settings.header is False or not rows:
        return bare
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        known = _count_known_names(row, rows, settings)
        above_data = len(row) >= bare.width or known > 1 or place == len(rows) - 1
        if (
            known
            and above_data
            and (
                known > 1
                or isinstance(settings.item, str)
                or all(_is_title(r, len(row)) for r in rows[:place])
            )
        ):
            return Dialect(separator, rows, place, known)
        if not _is_title(row, bare.width) and place + 1 < len(rows) and _has_number(row[:2]):
            break
    top, below = rows[bare.skip], rows[bare.skip + 1 :]
    if (before := bare.skip - 1) >= 0 and _numbers_columns(rows[before], below):
        return Dialect(separator, rows, before, 0)  # R's, which is a field short.
    if settings.header or _numbers_columns(top, below) or _differs_from_data(top, below):
        return Dialect(separator, rows, bare.skip, 0)
    return bare


def _numbers_columns(row: list[str], below: list[list[str]]) -> bool:
    """A first row of 0,1 could as well be a click, unless the rows below are not such numbers."""
    if not naming.are_placeholders(row):
        return False
    plain = [all(map(str.isdecimal, other[:2])) for other in below]
    return not all(map(str.isdecimal, row)) or (len(plain) > 1 and not any(plain))


def _count_known_names(row: list[str], rows: list[list[str]], settings: InputSettings) -> int:
    found = 0
    for role, given in (("user", settings.user), ("item", settings.item), ("theta", None)):
        places = naming.find_named(given, row) if isinstance(given, str) else []
        for place in (places or naming.find_candidates(role, row))[:1]:
            # A word that recurs down its column is data, however much it looks like a name.
            found += not any(r[place : place + 1] == [row[place]] and r != row for r in rows)
    return 0 if found == 1 and _has_number(row) else found


def _is_title(row: list[str], width: int) -> bool:
    if re.fullmatch(r"sep=.?", row[0], re.I):
        return True
    if len(row) != width:
        has_ids = all(re.fullmatch(r"\S*\d\S*", cell) for cell in row[:2])
        return not has_ids and (len(row) < width or not _has_number(row))
    return row[0].startswith("# ") or (width > 2 and not any(row[1:]) and " " in row[0])


def _has_number(row: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, row))


def _differs_from_data(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row has words where the rows below have numbers or codes."""
    if _has_number(row):
        return False
    for place, cell in enumerate(row):
        column = [r[place] for r in below if len(r) > place and r[place]]
        if cell and column and all(map(_NUMBER.fullmatch, column)):
            return not re.search(r"\d\d", cell)
    coded = [all(re.search(r"\d", cell) for cell in r[:2] if cell) for r in below]
    return len(coded) > 1 and all(coded) and not re.search(r"\d", "".join(row))
