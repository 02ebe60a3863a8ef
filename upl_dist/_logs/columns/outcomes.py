"""Finds the column that tells clicks from what was only shown: a flag, or the event's type."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import advice, naming
from upl_dist._logs.columns.lists import find_bracket_separator, flatten_lists, split_lists
from upl_dist._logs.columns.values import as_numbers, as_text, is_null_like
from upl_dist._logs.tally import quote
from upl_dist._method import Array

_MOST_COLUMNS, _MOST_EVENTS = 500, 100
_CLICK_FLAG = re.compile(
    r"(is|was|has|had|did|got|user|item|ad)?(click(s|ed)?|clk|clic|tap(ped)?)"
    r"(flag|yn|ind|label|count|cnt|through|ornot)?"
)
_CLICK_TIME = re.compile(r"(first)?click(ed)?(at|on|time|ts|timestamp|date|datetime)")
_SHOWN = re.compile(
    r"\b(imp|impr|impressions?|impressed|shown|served|expos(e|ed|ure)|displayed|rendered"
    r"|(no|not|non) ?click(ed)?|unclicked|skip(ped)?|ignored?|dismiss(ed)?"
    r"|view item list|view promotion|(list|promotion) viewed)\b"
)
# A shop's view is a visit to the item's page. Beside a click, it is an impression.
_PERHAPS_SHOWN = re.compile(r"(\w+ )?(show|display|view(ed)?|seen|render|serve|recommended)")
_CLICKED = re.compile(r"\b(click(s|ed|through)?|clk|tap(ped)?)\b")
_EVENT = re.compile(
    r"pv|(page)?view(ed)?|click(ed)?|buy|bought|purchased?|order(ed)?|transaction|(addto)?cart"
    r"|fav(ou?rite)?|wishlist|play(ed)?|watch(ed)?|liked?"
)
_MOST_EVENT_TYPES = 20
_OUTCOME = re.compile("click|label|outcome|respon|reward|conver|purchas|bought|engag|like|accept")
_NO_RATING = re.compile(
    r"\b(id|idx|slot|pos|position|rank|index|page|tab|row|step|type|category|class|group|device"
    r"|platform|gender|sex|age|hour|day|weekday|dow|week|month|quarter|season|version|level)\b"
)


class Events(NamedTuple):
    place: int
    shown: list[str]
    others: list[str]


def find_click_flags(names: Sequence[str], rows: Sequence[pa.Array]) -> list[int]:
    """The columns whose name and values say whether a row was clicked. The surest comes first."""
    plain = [naming.normalise(name.rpartition(".")[2]) for name in names[:_MOST_COLUMNS]]
    found = {}
    for place, name in enumerate(plain):
        by_click = bool(_CLICK_FLAG.fullmatch(name))
        named = by_click or name in ("label", "target", "y")
        if named and len(numbers := parse_numbers(rows[place], 0.5 if by_click else 0.1)):
            tells = not (numbers >= 1).all()
            counts = by_click and tells and (np.nan_to_num(numbers) % 1 == 0).all()
            if counts or _is_flag(numbers):
                found[place] = not tells, not by_click
    return sorted(found, key=found.__getitem__)


def find_impression_events(
    names: Sequence[str], rows: Sequence[pa.Array], taken: Collection[int]
) -> Events | None:
    """The column of event types, if some of those are no clicks."""
    named = naming.find_candidates("event", names)
    for place in dict.fromkeys([*named, *range(len(names))[:_MOST_COLUMNS]]):
        if place in taken:
            continue
        spoken = {
            value: " ".join(naming.split_words(value)) for value in _find_few_texts(rows[place])
        }
        sure = [value for value, words in spoken.items() if _SHOWN.search(words)]
        clicked = [v for v, words in spoken.items() if _CLICKED.search(words) and v not in sure]
        perhaps = [v for v, words in spoken.items() if _PERHAPS_SHOWN.fullmatch(words)]
        shown = sure + [value for value in perhaps if clicked and not sure and value not in clicked]
        by_name = _is_named_as_events(names[place])
        if shown and (clicked or by_name or "impression" in spoken.values()):
            return Events(place, shown, [value for value in spoken if value not in shown])
    return None


def has_one_event(names: Sequence[str], rows: Sequence[pa.Array]) -> bool:
    named = (n for n, name in enumerate(names[:_MOST_COLUMNS]) if _is_named_as_events(name))
    return any(len(_find_few_texts(rows[place])) == 1 for place in named)


def list_signs_of_non_clicks(
    names: Sequence[str], rows: Sequence[pa.Array], places: dict[str, int]
) -> Iterator[str]:
    """Why some rows that count as clicks seem to be none, and what to set. The surest is first."""
    taken = set(places.values())
    flags = [n for n in find_click_flags(names, rows) if n not in taken and "value" not in places]
    with_zeros = [place for place in flags if not (parse_numbers(rows[place]) >= 1).all()]
    for place in with_zeros:
        yield _find_flag_doubt(names, place)
    if (
        "event" not in places
        and (found := find_impression_events(names, rows, taken))
        and found.others
    ):
        choice = f"{advice.suggest_column('event', names, found.place)} and "
        yield (
            f"{describe_column(names, found.place)} has {quote(found.shown[0])} too. Set {choice}"
            f"{advice.suggest_setting('events', found.others)} to keep only the others."
        )
    for place, name in enumerate(names[:_MOST_COLUMNS]):
        if place not in taken and is_click_time(name) and _has_gaps(rows[place]):
            yield (
                f"{quote(name)} is empty in some. Set "
                f"{advice.suggest_column('time', names, place)} and split.by=time to keep only "
                "those that have it."
            )
    if "event" not in places:
        yield from (_find_flag_doubt(names, place) for place in flags)
    if others := find_other_flags(names, rows, places)[:3]:
        options = " or ".join(advice.suggest_column("value", names, place) for place in others)
        yield (
            f"{' or '.join(describe_column(names, place) for place in others)} may say which were "
            f"clicked. If so, set {options} and input.min_value=1 to keep only those."
        )


def find_other_flags(
    names: Sequence[str], rows: Sequence[pa.Array], places: dict[str, int]
) -> list[int]:
    """Flags of any name that could be the outcome, if no column is in use for that."""
    if places.keys() & {"value", "event"}:
        return []
    free = [n for n in range(len(names))[:_MOST_COLUMNS] if n not in places.values()]
    ids = [rows[places[role]] for role in ("user", "item")]
    found = [place for place in free if _may_be_an_outcome(names[place], rows[place], ids)]
    return sorted(found, key=lambda n: not _OUTCOME.search(naming.normalise(names[n])))


def list_hints(
    names: Sequence[str], rows: Sequence[pa.Array], places: dict[str, int]
) -> Iterator[str]:
    """The same for ratings, counts and events, of which only the user knows what is a click."""
    free = [n for n in range(len(names))[:_MOST_COLUMNS] if n not in places.values()]
    named_events = naming.find_candidates("event", names)
    for place in named_events or (n for n in free if _holds_events(rows[n])):
        if place in free and len(events := _find_few_texts(rows[place])) > 1:
            yield (
                f"{describe_column(names, place)} has {quote(events)}. To keep only some, list "
                f"them in input.events with {advice.suggest_column('event', names, place)} "
                "beside it. To have some count for more, give them input.event_weights instead."
            )
    named = [place for place in naming.find_candidates("value", names) if place in free]
    for place in named + [n for n in free if _is_rating(names[n], rows[n])]:
        values = parse_numbers(rows[place])
        if len(np.unique(values[~np.isnan(values)])) >= min(2, len(values)) > 0:
            levels = np.unique(values[values > 0])
            least = levels[levels >= np.nanmedian(values)] if np.nanmin(values) > 0 else levels
            least = least[least > np.nanmin(values)]
            yield f"{describe_column(names, place)} looks like a rating or count." + "".join(
                f" If clicks have {one:g} or more, set "
                f"{advice.suggest_column('value', names, place)} and input.min_value={one:g} to "
                "keep only those."
                for one in least[:1]
            )


def is_click_time(name: str) -> bool:
    return bool(_CLICK_TIME.fullmatch(naming.normalise(name)))


def describe_column(names: Sequence[str], place: int) -> str:
    return quote(names[place]) if names[place] else f"column {place + 1}"


def _find_flag_doubt(names: Sequence[str], place: int) -> str:
    return (
        f"{describe_column(names, place)} says which were clicked. Set "
        f"{advice.suggest_column('value', names, place)} and input.min_value=1 to keep only those."
    )


def parse_numbers(column: pa.Array, unreadable_share: float = 0.1) -> Array:
    """With NaN for an empty cell. There are none at all if more than that share is other text."""
    try:
        if mark := find_bracket_separator(column):
            column = split_lists(column, mark, "")
        values, unreadable = as_numbers(flatten_lists(column), ".", "")
    except UplError:
        return np.zeros(0)
    return values[~unreadable] if unreadable.sum() <= unreadable_share * len(values) else values[:0]


def _is_flag(values: Array) -> bool:
    found = set(values[~np.isnan(values)].tolist())
    return bool(found) and (found <= {0, 1} or found <= {-1, 1})


def _holds_events(column: pa.Array) -> bool:
    """Whether it has only a few short texts, and one of them names an event."""
    spoken = [naming.split_words(value) for value in _find_few_texts(column)]
    is_brief = len(spoken) <= _MOST_EVENT_TYPES and all(len(words) <= 4 for words in spoken)
    return is_brief and any(_EVENT.fullmatch(word) for words in spoken for word in words)


def _is_named_as_events(name: str) -> bool:
    return bool(
        naming.find_candidates("event", [name])
        or {"event", "type", "action"} & {*naming.split_words(name)}
    )


def _is_named_otherwise(name: str) -> bool:
    is_id = naming.find_likely("user", [name]) or naming.find_likely("item", [name])
    return bool(is_id or _NO_RATING.search(" ".join(naming.split_words(name))))


def _is_rating(name: str, column: pa.Array) -> bool:
    if _is_named_otherwise(name):
        return False
    values = np.unique(parse_numbers(column[:5000]))
    return 2 < len(values) <= 21 and values[0] >= -1 and 3 * (values[0] > 0) < values[-1] <= 10


def _may_be_an_outcome(name: str, column: pa.Array, ids: Sequence[pa.Array]) -> bool:
    """A flag that goes with the user or the item describes that, as a gender does."""
    if _is_named_otherwise(name) or not _is_flag(parse_numbers(column[:100])):
        return False
    values = parse_numbers(column)
    if not (_is_flag(values) and (values == 1).any() and (values < 1).any()):
        return False
    for id_column in ids:
        if len(id_column) == len(values) and not pa.types.is_nested(id_column.type):
            codes = as_text(id_column, "").fill_null("").dictionary_encode().indices.to_numpy()
            pairs = len(np.unique(2 * codes + (values == 1)))
            if 3 < pairs == codes.max() + 1 <= len(codes) / 3:
                return False
    return True


def _find_few_texts(column: pa.Array) -> list[str]:
    try:
        if len(as_text(flatten_lists(column[:1000]), "").unique()) > _MOST_EVENTS:
            return []
        found = as_text(flatten_lists(column), "").unique().drop_null()
    except UplError:
        return []
    short = (pc.max(pc.binary_length(found)).as_py() or 0) <= 80
    return found.to_pylist() if short and len(found) <= _MOST_EVENTS else []


def _has_gaps(column: pa.Array) -> bool:
    try:
        text = as_text(column, "")
    except UplError:
        return False
    return 0 < len(text.filter(pc.invert(is_null_like(text))).drop_null()) < len(text)
