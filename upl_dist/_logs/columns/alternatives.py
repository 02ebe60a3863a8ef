"""Lets the values speak against a user or item column that was found by its name.

They never choose another in its place: that would have to come out the same in every file of a
run. They stop the job, and the setting that the user then gives is stored.
"""

import re
from collections.abc import Callable, Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import advice, naming
from upl_dist._logs.columns.guessing import holds_ids
from upl_dist._logs.columns.lists import flatten_lists, is_list
from upl_dist._logs.columns.outcomes import find_click_flags
from upl_dist._logs.columns.values import as_ids, is_null_like
from upl_dist._logs.tally import quote

_FEWEST_ROWS, _FEW_VALUES, _MOST_UNNAMED = 6, 10, 100
_NEARLY_ALL = 0.95


class Profile:
    """A column's ids in some rows. Null-like ones count as missing."""

    def __init__(self, column: pa.Array) -> None:
        try:
            ids = as_ids(flatten_lists(column), "")
        except UplError:
            ids = pa.nulls(len(column), pa.string())
        self.ids = pc.if_else(is_null_like(ids), None, ids)
        self.filled = len(self.ids) - self.ids.null_count
        self.share = self.filled / max(1, len(self.ids))
        values, counts = pc.value_counts(self.ids.drop_null()).flatten()
        self.distinct, most = len(values), pc.max(counts).as_py() or 0
        self.usual = values[pc.index(counts, most).as_py()].as_py() if most else None
        self.is_constant: bool = not most or most >= _NEARLY_ALL * (len(ids) - ids.null_count)

    def groups(self, finer: "Profile") -> bool:
        """Whether each of these ids gathers some of the other's, as a user does sessions."""
        if len(self.ids) != len(finer.ids):
            return False
        both = pa.table({"coarser": self.ids, "finer": finer.ids}).drop_null()
        distinct, others = (len(column.unique()) for column in both.columns)
        pairs = len(both.group_by(both.column_names, use_threads=False).aggregate([]))
        return 2 * len(both) >= finer.filled and distinct < others and pairs <= 1.1 * others


def refuse_if_beaten(
    role: str,
    places: dict[str, int],
    names: Sequence[str],
    rows: Sequence[pa.Array],
    elsewhere: Callable[[], Sequence[pa.Array]],
    source: object,
) -> None:
    """`elsewhere` gives rows from far into the log."""
    place, taken = places[role], set(places.values())
    chosen, label = Profile(rows[place]), quote(names[place])
    alternatives = _find_alternatives(role, names, rows, taken)

    def stop(fault: str, found: Sequence[int]) -> None:
        others = " or ".join(advice.suggest_column(role, names, other) for other in found[:3])
        raise UplError(
            f"In {source}, {label} has the name of the {role} column, but {fault}. Set {others} to "
            f"take that instead, or {advice.suggest_column(role, names, place)} to keep it."
        )

    def is_sorted() -> bool:
        later = Profile(elsewhere()[place]).ids.drop_null()
        return bool(2 * len(later.filter(pc.is_in(later, chosen.ids))) < len(later))

    if chosen.is_constant and len(chosen.ids) >= (_FEWEST_ROWS if chosen.filled else 1):
        found = list(alternatives)[:1] or _find_unnamed(names, rows, taken)
        if found and not is_sorted():
            stop(
                f"holds nearly only {quote(chosen.usual)}" if chosen.filled else "is empty or null",
                found,
            )
    for other, alternative in alternatives.items():
        theirs = quote(names[other])
        if role == "item" and _was_clicked(names, rows, other):
            stop(f"{theirs} seems to hold what was clicked", [other])
        longer_lived = naming.rank_lifetime(names[other]) - naming.rank_lifetime(names[place])
        if role == "user" and longer_lived > 0 and alternative.groups(chosen):
            stop(f"each {theirs} gathers several of its ids", [other])
        few = chosen.distinct <= _FEW_VALUES and alternative.distinct >= 2 * chosen.distinct > 0
        if few and naming.may_be_a_platform(names[place]) and not is_sorted():
            stop(
                f"has {chosen.distinct} values where {theirs} has {alternative.distinct:,}", [other]
            )


def find_other_user_column(
    names: Sequence[str], rows: Sequence[pa.Array], taken: Collection[int]
) -> str | None:
    """The setting for a column that could be the user in nearly every row."""
    found = (
        place
        for place, profile in _find_alternatives("user", names, rows, taken).items()
        if profile.share > 0.9
    )
    return next((advice.suggest_column("user", names, place) for place in found), None)


def _find_alternatives(
    role: str, names: Sequence[str], rows: Sequence[pa.Array], taken: Collection[int]
) -> dict[int, Profile]:
    """Other columns with a name and values for a role. The well-filled come first."""
    found = {n: Profile(rows[n]) for n in naming.find_likely(role, names) if n not in taken}
    fit = [place for place, profile in found.items() if not profile.is_constant]
    return {place: found[place] for place in sorted(fit, key=lambda n: found[n].share < 0.5)}


def _find_unnamed(
    names: Sequence[str], rows: Sequence[pa.Array], taken: Collection[int]
) -> list[int]:
    free = [n for n in range(len(names))[:_MOST_UNNAMED] if n not in taken and holds_ids(rows[n])]
    profiles = {place: Profile(rows[place]) for place in free}
    recurring = [
        n for n, profile in profiles.items() if 3 < profile.distinct <= 0.9 * profile.filled
    ]
    return sorted(recurring, key=lambda place: -profiles[place].distinct)


def _was_clicked(names: Sequence[str], rows: Sequence[pa.Array], place: int) -> bool:
    """Beside a flag, it is what the user clicked before. A bare plural may be a count."""
    if not naming.says_clicked(names[place]) or find_click_flags(names, rows):
        return False
    cell = str(rows[place].drop_null()[0].as_py())
    is_count = re.fullmatch(r"[\d.]+", cell) and re.search(
        r"(?<!id)s(clicked)?$", naming.normalise(names[place])
    )
    return is_list(rows[place].type) or not is_count
