"""Tells from their values which columns without names are the user and the item."""

import re
from collections.abc import Sequence
from itertools import pairwise

import pyarrow as pa

from upl_dist._base.errors import UplError

_ROWS = 2000
_NO_ID = ("a time", "a measurement", "a row number", "empty")
_DATE = re.compile(
    r"((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d)([ T].*)?"
    r"|\d\d?:\d\d(:\d\d)?( ?[AP]M)?"
    r"|(\w{3},? )?(\d\d?[ -][A-Z][a-z]{2,8}[ -]|[A-Z][a-z]{2,8} \d\d?,? (\S+ ){0,2})(19|20)\d\d\b.*"
)
# Epoch times from 1998 to 2033 in any unit, and dates without separators.
_STAMP = re.compile(
    r"(9\d{8}|1\d{9})(\d{3}){0,3}(\.\d+)?|(199|20[0-3])\d(0[1-9]|1[0-2])[0-3]\d(\d{6})?"
)
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?(e[-+]\d\d?)?", re.I)


def _guess_kind(column: pa.Array, first: bool) -> str:
    if pa.types.is_temporal(column.type):
        return "a time"
    cells = [str(cell) for cell in column[:_ROWS].to_pylist() if cell not in (None, "")]

    def mostly(pattern: re.Pattern[str]) -> bool:
        return sum(len(c) < 60 and bool(pattern.fullmatch(c)) for c in cells) > 0.9 * len(cells)

    if not cells:
        return "empty" if len(column) > 1 else "an id"
    if mostly(_DATE):
        return "a time"
    if mostly(_STAMP):
        return "perhaps a time"
    if not mostly(_NUMBER):
        return "an id"
    numbers = [float(c.replace(",", ".")) for c in cells if len(c) < 60 and _NUMBER.fullmatch(c)]
    if sum(not number.is_integer() for number in numbers) > len(numbers) / 5:
        return "a measurement"
    steps = {after - before for before, after in pairwise(numbers)}
    if first and len(numbers) > 3 and steps == {1} and numbers[0] in (0, 1):
        return "a row number"
    if first and len(numbers) > 7 and min(steps) > 0:
        return "perhaps a row number"
    return "perhaps a rating" if min(numbers) >= -1 and max(numbers) <= 10 else "an id"


def holds_ids(column: pa.Array) -> bool:
    return not pa.types.is_nested(column.type) and _guess_kind(column, first=False) == "an id"


def guess_ids(
    roles: Sequence[str], free: Sequence[int], rows: Sequence[pa.Array], source: object
) -> tuple[list[int], str]:
    """A column for each role, from the left, and what was passed over on the way."""
    kinds = {place: _guess_kind(rows[place], place == 0) for place in free[:30]}
    if kinds.get(0) == "a row number":
        others = [kinds[place] for place in kinds if place and kinds[place] not in _NO_ID]
        if len(others) < len(roles) or others[len(roles) - 1] == "perhaps a time":
            kinds[0] = "an id"  # Users in order, with one click each.
        elif others[len(roles) - 1] == "perhaps a rating":
            kinds[0] = "perhaps a row number"
    possible = [place for place in kinds if kinds[place] not in _NO_ID]
    chosen, other_kinds = possible[: len(roles)], [kinds[place] for place in possible[len(roles) :]]
    passed = [p for p in kinds if p not in chosen and (len(chosen) < len(roles) or p < chosen[-1])]
    unsure = [p for p in chosen if _may_be_no_id(kinds[p], other_kinds, rows[p])]
    if any(kinds[p] != "a row number" for p in passed) and not unsure:
        # Past a time or a measurement, the usual order says nothing about what comes next.
        unsure = [p for p in chosen[-1:] if "an id" in other_kinds or kinds[p] != "an id"]
    said = ", ".join(
        f"column {p + 1} is {kinds[p]}" for p in passed + unsure if kinds[p] != "an id"
    )
    if len(chosen) < len(roles) or unsure:
        settings = " and ".join(f"input.{role}" for role in roles)
        raise UplError(
            f"Cannot tell which column of {source} is the {' and which the '.join(roles)}. It has "
            f"{len(rows)} column{'s' * (len(rows) != 1)} and no names{': ' * bool(said)}{said}. "
            f"Set {settings} by position, from 1."
        )
    return chosen, said


def _may_be_no_id(kind: str, other_kinds: list[str], column: pa.Array) -> bool:
    if kind == "perhaps a row number":
        return "an id" in other_kinds or (
            column[0].as_py() in ("0", 0) and "perhaps a rating" in other_kinds
        )
    if kind != "perhaps a time":
        return False
    # Ids recur, and times seldom do.
    values = column[:_ROWS].to_pylist()
    return "an id" in other_kinds or (len(values) > 7 and len(set(values)) > 0.9 * len(values))
