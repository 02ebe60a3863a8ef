"""Decides from a log's names and first rows how it is to be read, and says so."""

import dataclasses
import logging
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config.input import InputSettings
from upl_dist._errors import UplError
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.guessing import guess_ids
from upl_dist._logs.columns.lists import bracket_separator, elements, refuse_bare_lists, split_lists
from upl_dist._logs.columns.rule import Rule, is_listed
from upl_dist._logs.columns.times import EPOCH, as_times, detect_format, only_dates, time_window
from upl_dist._logs.columns.values import as_numbers
from upl_dist._logs.tally import Tally, quote

log = logging.getLogger(__name__)


class Sample:
    """The first rows of a log. Without a header, the names are empty."""

    def __init__(self, source: object, names: Sequence[str], rows: Sequence[pa.Array]) -> None:
        self._source, self._names, self._rows = source, names, rows

    def decide(self, settings: InputSettings, needs_time: bool | None) -> Rule:
        """With None for `needs_time`, times are read if they can be, and never cost a row."""
        needed = {
            "user": True,
            "item": True,
            "value": settings.min_value is not None,
            "event": settings.events is not None,
            "time": bool(needs_time or settings.since or settings.until),
        }
        found = {
            role: naming.find(role, getattr(settings, role), self._names, self._source)
            for role in filter(needed.get, needed)
        }
        places = {role: place for role, place in found.items() if place is not None}
        unnamed, guess = [role for role in ("user", "item") if role not in places], None
        numbered = naming.are_placeholders(self._names)
        if unnamed and (numbered or not any(self._names[:2])):
            first = int(numbered and naming.is_index(self._names[0]))
            free = [n for n in range(first, len(self._names)) if n not in places.values()]
            chosen, guess = guess_ids(unnamed, free, self._rows, self._source)
            places |= dict(zip(unnamed, chosen, strict=True))
        for role in [role for role in found if role not in places]:
            places[role] = self._by_content(role, settings, set(places.values()))
        if places["user"] == places["item"]:
            raise UplError(f"input.user and input.item are the same column of {self._source}.")
        lists, window = self._lists(places, settings), (-np.inf, np.inf)
        spelling = settings.time_format or EPOCH
        if "time" in places:
            times = self._rows[places["time"]]
            if "time" in lists:
                times = split_lists(times, lists["time"], self._source)
            spelling = settings.time_format or detect_format(elements(times), self._source)
            window = time_window(settings, as_times(elements(times), spelling, self._source)[0])
        rule = Rule(settings, places, spelling, window, lists, guess)
        if needs_time is None and "time" not in places:
            rule = self._with_any_times(rule)
        self._apply(rule)  # What is wrong with these rows need not wait for Spark.
        return rule

    def _with_any_times(self, rule: Rule) -> Rule:
        settings = rule.settings
        try:
            if (place := self._time_column(rule)) is None:
                return rule
            column, label = self._rows[place], self._label(place)
            if pa.types.is_nested(column.type) or bracket_separator(column):
                raise UplError(f"{label} holds lists. Set split.by=time to use them.")
            spelling = settings.time_format or detect_format(column, self._source)
            times = as_times(column, spelling, self._source)[0]
            if not (settings.time or np.isnan(times).all()) and np.isnan(only_dates(times)).all():
                raise UplError(f"{label} holds no dates. If it orders the clicks, set input.time.")
        except (UplError, pa.ArrowException) as error:
            return dataclasses.replace(rule, untimed=str(error))
        places = rule.places | {"time": place}
        return dataclasses.replace(rule, places=places, time_format=spelling, time_is_optional=True)

    def _time_column(self, rule: Rule) -> int | None:
        taken = set(rule.places.values())
        place = naming.find("time", rule.settings.time, self._names, self._source)
        if place is not None:
            return None if place in taken else place
        free = [n for n in range(len(self._names)) if n not in taken]
        found = self._where(free, _looks_like_time)
        return self._by_content("time", rule.settings, taken) if found else None

    def _lists(self, places: dict[str, int], settings: InputSettings) -> dict[str, str]:
        given = settings.list_separator
        if given == "none":
            return {}
        found = {role: bracket_separator(self._rows[place]) for role, place in places.items()}
        found["item"] = given or found["item"]
        if not found["item"]:
            refuse_bare_lists(self._rows[places["item"]], self._rows[places["user"]], self._source)
        return {role: separator for role, separator in found.items() if separator}

    def announce(self, rule: Rule, kind: str) -> None:
        roles = [
            f"{role} = {self._label(place)}{' (lists)' * (role in rule.lists)}"
            for role, place in rule.places.items()
        ]
        roles += [f"times as {rule.time_format}"] * ("time" in rule.places)
        log.info("Reading %s: %s; %s.", self._source, kind, ", ".join(roles))
        if rule.guess is not None:
            log.info(
                "  That is a guess from the values%s. If wrong, set input.user and input.item.",
                rule.guess and f": {rule.guess}",
            )
        if rule.untimed:
            log.info("  Times are not used, so clicks are held out at random. %s", rule.untimed)
        table = self._apply(rule)
        for row in table[:3].to_pylist():
            verdict = "" if row["click"] else " (no click)"
            log.info("  user %s, item %s%s", quote(row["user"]), quote(row["item"]), verdict)
        for role in ("user", "item"):
            rounded = table[role].filter(pc.match_substring_regex(table[role], r"^\d\.\d+E\+\d\d$"))
            if len(rounded):
                log.warning("A spreadsheet may have rounded ids such as %s into one.", rounded[0])

    def warn_if_unruled(self, rule: Rule) -> None:
        if rule.places.keys() & {"value", "event"}:
            return
        others = [n for n in range(len(self._names)) if n not in rule.places.values()]
        named = naming.candidates("value", self._names)
        rated = [n for n in others if n in named] or [n for n in others if self._is_rating(n)]
        if rated:
            log.warning(
                "Every row is taken as a click, though %s looks like a rating, count or label. "
                "To keep only some, set input.min_value and input.value=%d.",
                *(self._label(rated[0]), rated[0] + 1),
            )
        elif events := naming.candidates("event", self._names):
            label = self._label(events[0])
            log.warning("Every row is taken as a click. Set input.events to choose by %s.", label)

    def _apply(self, rule: Rule) -> pa.Table:
        chosen = {role: self._rows[place] for role, place in rule.places.items()}
        return rule.apply(chosen, self._source, Tally())

    def _label(self, place: int) -> str:
        return quote(self._names[place]) if self._names[place] else f"column {place + 1}"

    def _by_content(self, role: str, settings: InputSettings, taken: set[int]) -> int:
        free = [place for place in range(len(self._names)) if place not in taken]
        headed = any(self._names[:2]) and not naming.are_placeholders(self._names)
        if role == "event":
            events = settings.events or []
            found = self._where(free, lambda column: is_listed(column, events, "").any())
        elif role == "time":
            found = self._where(free, _looks_like_time)
        elif headed:
            found = free if len(self._names) == 2 and len(free) == 1 and role != "value" else []
        else:
            found = [place for place in free if place > min(taken)][:1] or free[:1]
        if len(found) != 1:
            also = " or, if the first row is data, input.header=false" * (headed and not taken)
            raise UplError(
                f"Cannot tell which column of {self._source} is the {role}. Set input.{role} to "
                f"its name or position{also}. {naming.listing(self._names)}"
            )
        return found[0]

    def _where(self, places: list[int], test: Callable[[pa.Array], object]) -> list[int]:
        found = []
        for place in places:
            try:
                found += [place] * bool(test(elements(self._rows[place])))
            except UplError:
                continue  # Not even of the right type.
        return found

    def _is_rating(self, place: int) -> bool:
        def few_small_numbers(column: pa.Array) -> bool:
            values = np.unique(as_numbers(column[:5000], ",", "")[0])
            return 1 < len(values) <= 21 and values[0] >= -1 and values[-1] <= 10

        return bool(self._where([place], few_small_numbers))


def _looks_like_time(column: pa.Array) -> bool:
    if pa.types.is_temporal(column.type):
        return True
    if pa.types.is_nested(column.type):
        return False
    pattern = r"^(\d{9,10}|\d{12,13})(\.\d+)?$|^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    matches = pc.match_substring_regex(column[:100].cast(pa.string(), safe=False), pattern)
    return bool(pc.all(matches, min_count=1).as_py())
