"""Decides from a log's names and first rows how it is to be read."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns import alternatives, naming, outcomes
from upl_dist._logs.columns.descriptions import find_descriptions
from upl_dist._logs.columns.guessing import guess_ids
from upl_dist._logs.columns.lists import (
    find_bracket_separator,
    flatten_lists,
    is_list,
    refuse_bare_lists,
    refuse_flag_suffixes,
    split_lists,
)
from upl_dist._logs.columns.rule import Rule, is_listed
from upl_dist._logs.columns.times import (
    EPOCH,
    as_times,
    detect_format,
    keep_only_dates,
    parse_time_window,
)
from upl_dist._logs.tally import Tally

_IDS = ("user", "item")


class UnknownIdColumn(UplError):
    """In a side table, a run's ids may yet tell it."""


class Sample:
    """The first rows of a log. Without a header, the names are empty."""

    def __init__(
        self,
        source: object,
        names: Sequence[str],
        rows: Sequence[pa.Array],
        elsewhere: Callable[[], Sequence[pa.Array]] | None = None,
    ) -> None:
        """`elsewhere` gives rows from far into the log, which may be sorted."""
        self.source, self.names, self.rows = source, names, rows
        self._elsewhere = cache(elsewhere or (lambda: rows))

    def decide(
        self, settings: InputSettings, needs_time: bool | None, checks_values: bool = True
    ) -> Rule:
        """With None for `needs_time`, times are read if they can be, and never cost a row.

        `checks_values` is for a training log, as one user's history is no sample of a log.
        """
        needed = {
            "user": True,
            "item": True,
            "value": settings.min_value is not None,
            "event": bool(settings.named_events),
            "weight_column": settings.weight_column is not None,
            "time": bool(needs_time or settings.since or settings.until),
        }
        found = {role: self._find_by_name(role, settings) for role in filter(needed.get, needed)}
        places = {role: place for role, place in found.items() if place is not None}
        unnamed, guess = [role for role in ("user", "item") if role not in places], None
        numbered = naming.are_placeholders(self.names)
        if unnamed and (numbered or not any(self.names[:2])):
            first = int(numbered and naming.is_index(self.names[0]))
            free = [n for n in range(first, len(self.names)) if n not in places.values()]
            chosen, guess = guess_ids(unnamed, free, self.rows, self.source)
            places |= dict(zip(unnamed, chosen, strict=True))
        for role in [role for role in found if role not in places]:
            # One column may give both the least value of a click and its weight.
            taken = {place for other, place in places.items() if other != "weight_column"}
            places[role] = self._find_by_content(role, settings, taken)
        if places["user"] == places["item"]:
            raise UplError(f"input.user and input.item are the same column of {self.source}.")
        if checks_values:
            self._refuse_doubts(settings, places, [r for r in found if found[r] is not None])
        lists, window = self._lists(places, settings), (-np.inf, np.inf)
        spelling = settings.time_format or EPOCH
        if "time" in places:
            times = self.rows[places["time"]]
            if "time" in lists:
                times = split_lists(times, lists["time"], self.source)
            spelling = settings.time_format or detect_format(flatten_lists(times), self.source)
            window = parse_time_window(
                settings, as_times(flatten_lists(times), spelling, self.source)[0]
            )
        other_user_column = (
            alternatives.find_other_user_column(self.names, self.rows, places.values())
            if checks_values
            else None
        )
        named = {r: self.names[places[r]] for r in _IDS if self.names[places[r]] and not numbered}
        rule = Rule(
            settings,
            places,
            spelling,
            window,
            lists,
            guess,
            named,
            other_user_column=other_user_column,
        )
        if needs_time is None and "time" not in places:
            rule = self._add_any_times(rule)
        if checks_values and not lists:
            described = find_descriptions(self.names, self.rows, rule.places)
            rule = dataclasses.replace(rule, descriptions=described)
        first_rows = self.apply(rule)  # What is wrong with these need not wait for Spark.
        has_lists = "item" in lists or is_list(self.rows[places["item"]].type)
        if checks_values and has_lists and settings.flag_separator is None:
            refuse_flag_suffixes(first_rows["item"].combine_chunks(), self.source)
        return rule

    def _find_by_name(self, role: str, settings: InputSettings) -> int | None:
        if role == "weight_column":
            return naming.find(role, settings.weight_column, self.names, self.source)
        given, found = getattr(settings, role), naming.find_candidates(role, self.names)
        if given is None and role in _IDS and len(found) > 1:
            filled = [place for place in found if alternatives.Profile(self.rows[place]).filled]
            if len(filled) == 1 and not any(
                alternatives.Profile(self._elsewhere()[n]).filled for n in found if n not in filled
            ):
                return filled[0]
        if role == "value" and len(found) > 1 and (flags := self._find_suited_flags(settings)):
            return flags[0]
        return naming.find(role, given, self.names, self.source)

    def _refuse_doubts(
        self, settings: InputSettings, places: dict[str, int], named: list[str]
    ) -> None:
        for role in _IDS:
            if role in named and getattr(settings, role) is None:
                alternatives.refuse_if_beaten(
                    role, places, self.names, self.rows, self._elsewhere, self.source
                )
        if (flag := self._find_better_flag(settings, places)) is not None:
            raise naming.explain_ambiguous(
                "value", [flag, places["value"]], self.names, self.source
            )

    def _find_suited_flags(self, settings: InputSettings) -> list[int]:
        """The click flags that `min_value` may be meant for."""
        suits = settings.value is None and 0 < (settings.min_value or 0) <= 1
        return outcomes.find_click_flags(self.names, self.rows) if suits else []

    def _find_better_flag(self, settings: InputSettings, places: dict[str, int]) -> int | None:
        flags = self._find_suited_flags(settings)
        return flags[0] if flags and places["value"] not in flags else None

    def add_own_outcomes(self, rule: Rule) -> Rule:
        """The rule, with a click flag and impressions applied where names and values show them."""
        places, settings = dict(rule.places), rule.settings
        flags = outcomes.find_click_flags(self.names, self.rows)
        flag = (
            self._find_better_flag(settings, places)
            if "value" in places
            else next(iter(flags), None)
        )
        if flag is not None:
            places["value"] = flag
        in_use = settings.value is None and places.get("value") in flags
        if flag is not None or (in_use and naming.settles("value", self.names[places["value"]])):
            settings = settings.model_copy(update={"min_value": 1})
        shown: Sequence[str] = ()
        if "event" not in places and (
            events := outcomes.find_impression_events(
                self.names, self.sample_all_event_types(), places.values()
            )
        ):
            places["event"], shown = events.place, events.shown
        lists = self._lists(places, settings)
        return dataclasses.replace(rule, settings=settings, places=places, shown=shown, lists=lists)

    def sample_all_event_types(self) -> Sequence[pa.Array]:
        """The rows, and those from elsewhere too if the log may be in order of event type."""
        if not outcomes.has_one_event(self.names, self.rows):
            return self.rows
        return join_samples([self.rows, self._elsewhere()])

    def _add_any_times(self, rule: Rule) -> Rule:
        settings = rule.settings
        try:
            if (place := self._find_time_column(rule)) is None:
                return rule
            column, label = self.rows[place], self.label(place)
            if pa.types.is_nested(column.type) or find_bracket_separator(column):
                raise UplError(f"{label} holds lists. Set split.by=time to use them.")
            spelling = settings.time_format or detect_format(column, self.source)
            times = as_times(column, spelling, self.source)[0]
            if (
                not (settings.time or np.isnan(times).all())
                and np.isnan(keep_only_dates(times)).all()
            ):
                raise UplError(f"{label} holds no dates. If it orders the clicks, set input.time.")
        except (UplError, pa.ArrowException) as error:
            return dataclasses.replace(rule, untimed=str(error))
        places = rule.places | {"time": place}
        return dataclasses.replace(rule, places=places, time_format=spelling, time_is_optional=True)

    def _find_time_column(self, rule: Rule) -> int | None:
        taken = set(rule.places.values())
        place = naming.find("time", rule.settings.time, self.names, self.source)
        if place is not None:
            return None if place in taken else place
        free = [n for n in range(len(self.names)) if n not in taken]
        found = self._where(free, _looks_like_time)
        return self._find_by_content("time", rule.settings, taken) if found else None

    def _lists(self, places: dict[str, int], settings: InputSettings) -> dict[str, str]:
        given = settings.list_separator
        if given == "none":
            return {}
        found = {
            role: find_bracket_separator(self.rows[place], self.names[place])
            for role, place in places.items()
        }
        found["item"] = given or found["item"]
        if not found["item"]:
            refuse_bare_lists(self.rows[places["item"]], self.rows[places["user"]], self.source)
        return {role: separator for role, separator in found.items() if separator}

    def apply(self, rule: Rule) -> pa.Table:
        chosen = {role: self.rows[place] for role, place in rule.places.items()}
        return rule.apply(chosen, self.source, Tally())

    def label(self, place: int) -> str:
        return outcomes.describe_column(self.names, place)

    def _find_by_content(self, role: str, settings: InputSettings, taken: set[int]) -> int:
        free = [place for place in range(len(self.names)) if place not in taken]
        headed = any(self.names[:2]) and not naming.are_placeholders(self.names)
        if role == "event":
            events = settings.named_events
            found = self._where(free, lambda column: is_listed(column, events, "").any())
        elif role == "time":
            found = self._where(free, _looks_like_time)
        elif headed and role == "value":
            found = outcomes.find_click_flags(self.names, self.rows)[:1]
        elif headed:
            found = [n for n in naming.find_likely(role, self.names) if n in free]
            found = [place for place in found if alternatives.Profile(self.rows[place]).filled]
            if len(found) > 1:
                raise naming.explain_ambiguous(role, found[:5], self.names, self.source)
            found = free if len(self.names) == 2 and len(free) == 1 else found
        else:
            found = [place for place in free if place > min(taken)][:1] or free[:1]
        if len(found) != 1:
            also = " or, if the first row is data, input.header=false" * (headed and not taken)
            raise (UnknownIdColumn if role in _IDS else UplError)(
                f"Cannot tell which column of {self.source} is the {role}. Set input.{role} to "
                f"its name or position{also}. {naming.describe_names(self.names)}"
            )
        return found[0]

    def _where(self, places: list[int], test: Callable[[pa.Array], object]) -> list[int]:
        found = []
        for place in places:
            try:
                found += [place] * bool(test(flatten_lists(self.rows[place])))
            except (UplError, pa.ArrowException):
                continue  # Not even of the right type.
        return found


def join_samples(parts: Sequence[Sequence[pa.Array]]) -> list[pa.Array]:
    """The rows of those whose columns have the types of the first's."""
    alike = [p for p in parts if [c.type for c in p] == [c.type for c in parts[0]]]
    return [pa.concat_arrays(columns) for columns in zip(*alike, strict=True)]


def _looks_like_time(column: pa.Array) -> bool:
    if pa.types.is_temporal(column.type):
        return True
    if pa.types.is_nested(column.type):
        return False
    pattern = r"^(\d{9,10}|\d{12,13})(\.\d+)?$|^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    matches = pc.match_substring_regex(column[:100].cast(pa.string(), safe=False), pattern)
    return bool(pc.all(matches, min_count=1).as_py())
