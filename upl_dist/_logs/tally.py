"""Accounts for every row of a log."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from upl_dist._base.console import Private
from upl_dist._base.errors import UplError

log = logging.getLogger(__name__)

_MOST_NOTED = 500


@dataclass
class Tally:
    max_bad_rows: float = 1.0
    read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    example: str = ""
    """Where the first unparseable row is, and what is wrong with it."""
    unreadable_time: str = ""
    """The first time that could not be read in a row that is kept, and where it is."""
    warnings: dict[str, str] = field(default_factory=dict)
    """One message of each kind."""
    noted: Counter[tuple[str, str]] = field(default_factory=Counter)
    """The clicks of the most frequent suspect ids, by role and id."""

    def note(self, counts: Counter[tuple[str, str]]) -> None:
        self.noted += counts
        if len(self.noted) > 2 * _MOST_NOTED:
            items = Counter({key: n for key, n in self.noted.items() if key[0] == "item"})
            self.noted = Counter(dict(self.noted.most_common(_MOST_NOTED))) | items

    def drop(self, reason: str, rows: int) -> None:
        if rows:
            self.dropped[reason] += int(rows)

    def unparseable(self, rows: int, source: object, problem: str) -> None:
        self.drop("unparseable", rows)
        self.example = self.example or f"{source}: {problem}"

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.note(other.noted)
        self.dropped += other.dropped
        self.example = self.example or other.example
        self.unreadable_time = self.unreadable_time or other.unreadable_time
        self.warnings = other.warnings | self.warnings

    def refuse_if_bad(self) -> None:
        bad = self.dropped["unparseable"]
        if bad > self.max_bad_rows * self.read:
            raise UplError(
                f"{bad:,} of {self.read:,} rows cannot be parsed, such as in {self.example}. "
                f"Fix them, or raise input.max_bad_rows from {self.max_bad_rows:g}."
            )

    def check(self) -> None:
        """Stop or warn, once the whole log has been read."""
        self.refuse_if_bad()
        if bad := self.dropped["unparseable"]:
            log.warning(
                "Rows that cannot be parsed: %d, such as in %s.", bad, Private(self.example)
            )
        for message in self.warnings.values():
            log.warning(message)

    def report(self, source: object) -> None:
        reasons = "".join(
            f", {rows:,} not taken as clicks ({why})" for why, rows in self.dropped.items()
        )
        log.info("%s: %s rows read%s.", source, f"{self.read:,}", reasons)


def quote(text: object) -> str:
    """A user's text for a message: short, and on one line."""
    shown = repr(text)
    return shown if len(shown) <= 120 else shown[:117] + "..."
