"""Finds the id columns of a side table: a catalogue, filter, history, sample or the like.

The column that the log used is taken. Otherwise it is the one whose values best match the run's
ids. Small whole numbers match by chance, so a usual name or place settles a close call.
"""

import contextlib
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import advice, naming
from upl_dist._logs.columns.deciding import Sample
from upl_dist._logs.columns.lists import find_bracket_separator, flatten_lists, split_lists
from upl_dist._logs.columns.values import as_text
from upl_dist._method import Array

log = logging.getLogger(__name__)

_MOST_COLUMNS = 100
_MOST_IDS = {"item": 5000, "user": 20}  # Each user may be in another file.
_CLOSE = 0.8
"""A column with this share of the best one's known ids is a close second."""
_ENOUGH_TO_OVERRULE = 10


class RunIds(NamedTuple):
    columns: Mapping[str, str] = {}
    """The names of the log's user and item columns, where it had any."""
    are_known: Callable[[str, list[str]], Array] = lambda role, ids: np.zeros(len(ids), bool)

    @classmethod
    def of_items(cls, columns: Mapping[str, str], items: pa.Array | pa.ChunkedArray) -> "RunIds":
        def are_known(role: str, ids: list[str]) -> Array:
            asked = pa.array(ids, pa.string())
            known = pc.filter(items, pc.is_in(items, asked)) if role == "item" else asked[:0]
            return np.asarray(pc.is_in(asked, known).to_numpy(zero_copy_only=False))

        return cls(columns, are_known)


NO_IDS = RunIds()


class Match(NamedTuple):
    ids: list[str]
    """The column's first distinct values."""
    known: int

    @property
    def share(self) -> float:
        return self.known / max(1, len(self.ids))

    @property
    def counts_rows(self) -> bool:
        first = int(self.ids[:1] == ["1"])
        return len(self.ids) > 2 and self.ids == [str(first + n) for n in range(len(self.ids))]


class Matcher:
    def __init__(self, table: Sample, run: RunIds) -> None:
        self._table, self._run = table, run

    def find_as_logged(self, role: str) -> int | None:
        name = self._run.columns.get(role)
        found = naming.find_named(name, self._table.names) if name else []
        return found[0] if len(found) == 1 else None

    def list_usual(self, role: str) -> list[list[int]]:
        """The columns that are named for the role, in groups from the surest down."""
        names = self._table.names
        named = naming.find_candidates(role, names)
        sure = [place for place in named if naming.settles(role, names[place])]
        return [sure, naming.find_named("id", names) if role == "item" else [], named]

    def measure(self, role: str, place: int) -> Match:
        column, ids = self._table.rows[place], []
        with contextlib.suppress(UplError, pa.ArrowException):  # Such as prices, which are no ids.
            if mark := find_bracket_separator(column, self._table.names[place]):
                column = split_lists(column, mark, "")
            ids = (
                as_text(flatten_lists(column), "")
                .drop_null()
                .unique()[: _MOST_IDS[role]]
                .to_pylist()
            )
        return Match(ids, int(self._run.are_known(role, ids).sum()))

    def choose(
        self,
        role: str,
        usual: Sequence[Sequence[int]],
        taken: Collection[int | None] = (),
        trusted_from: float = 0.5,
        setting: str = "",
    ) -> int | None:
        """None if neither names nor values tell.

        The surest of the `usual` columns stands if it has the share `trusted_from` of known ids.
        """
        if (logged := self.find_as_logged(role)) is not None and logged not in taken:
            return logged
        groups = [free for group in usual if (free := [n for n in group if n not in taken])]
        surest = groups[0][0] if groups and len(groups[0]) == 1 else None
        if surest is not None and (
            not trusted_from or self.measure(role, surest).share >= trusted_from
        ):
            return surest
        matches = self._measure_contenders(role, {n for group in groups for n in group}, taken)
        most = max((match.known for match in matches.values()), default=0)
        if not most:
            return surest
        close = [place for place, match in matches.items() if match.known >= _CLOSE * most]
        named = next(filter(None, ([n for n in group if n in close] for group in groups)), None)
        if surest is not None and not named and most < _ENOUGH_TO_OVERRULE:
            return surest
        best, *others = named or close
        for other in others:
            if matches[other].ids != matches[best].ids:
                raise self._explain_close_call(role, [best, other], setting or f"input.{role}")
        if surest not in (None, best):
            log.warning(
                "In %s, %s is taken for the %s, since it matches the run's ids far better than %s.",
                *(self._table.source, self._table.label(best), role, self._table.label(surest)),
            )
        return best

    def _measure_contenders(
        self, role: str, named: set[int], taken: Collection[int | None]
    ) -> dict[int, Match]:
        """Beside a column with a usual name, one that numbers the rows is none."""
        places = sorted({*named, *range(len(self._table.names))[:_MOST_COLUMNS]}.difference(taken))
        matches = {place: self.measure(role, place) for place in places}
        return {n: m for n, m in matches.items() if n in named or not (named and m.counts_rows)}

    def _explain_close_call(self, role: str, places: list[int], setting: str) -> UplError:
        section, key = setting.split(".")
        options = (advice.suggest_column(key, self._table.names, n, section) for n in places)
        return UplError(
            f"In {self._table.source}, {' and '.join(map(self._table.label, places))} match the "
            f"run's {role} ids about as well. Set {' or '.join(options)} to choose, or remove one."
        )

    def choose_both(self, guessed: Mapping[str, int]) -> dict[str, int]:
        """For rows of users and items. `guessed` are the columns that a log would be read by.

        Its users may all be new, so values never overrule the name of their column.
        """
        usual = {role: self.list_usual(role) for role in ("user", "item")}
        for role, groups in usual.items():
            groups[:0] = [[guessed[role]]] if role in guessed else []
        user = self.find_as_logged("user")
        if user is None and (first := next(filter(None, usual["user"]), None)) and len(first) == 1:
            is_by_place = not self._table.names[first[0]] and "item" in guessed
            may_be_swapped = is_by_place and not self.measure("item", guessed["item"]).known
            user = None if may_be_swapped else first[0]
        item = self.choose("item", usual["item"], [user])
        if user is None:
            user = self.choose("user", usual["user"], [item], trusted_from=0)
        if user is None and item is not None and item == guessed.get("user"):
            user = guessed["item"]
        return {role: n for role, n in (("user", user), ("item", item)) if n is not None}

    def find_unnamed_users(self, item: int, purpose: str) -> int | None:
        """In an allow or deny list, a column that holds users though its name does not say so."""
        places = [n for n in range(len(self._table.names))[:_MOST_COLUMNS] if n != item]
        matches = {place: self.measure("user", place) for place in places}
        found = [place for place, match in matches.items() if match.share > 0.5]
        if sure := [place for place in found if not self._may_be_chance(matches[place])]:
            return self.choose("user", [], set(range(len(self._table.names))).difference(sure))
        for place in [n for n in found if matches[n].share == 1][:1]:
            # Taken for everyone's, an allow list would give each user the others' items.
            if purpose == "allow":
                raise UplError(
                    f"In {self._table.source}, {self._table.label(place)} may hold users. If it "
                    "does, name it user. If the list is for everyone, leave that column out."
                )
            log.warning(
                "%s applies to every user, though %s may hold users. If it does, name it user.",
                *(self._table.source, self._table.label(place)),
            )
        return None

    def _may_be_chance(self, match: Match) -> bool:
        """Whether the ids are numbers whose neighbours are users too."""
        neighbours = [str(int(text) + 1) for text in match.ids if text.isdecimal()]
        return bool(self._run.are_known("user", neighbours).sum() > match.known / 4)
