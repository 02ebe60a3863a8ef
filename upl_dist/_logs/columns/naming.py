"""Finds a log's columns from the settings, or by their usual names."""

import re
import unicodedata
from collections.abc import Sequence

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import advice
from upl_dist._logs.tally import quote

_MOST_NAMES, _MOST_LIKELY = 10_000, 500
_USERS = "user customer visitor reviewer member client account shopper reader listener viewer"
_ITEMS = (
    "item product movie article book song track video game business news content post anime "
    "recipe app offer listing ad doc document course place venue"
)


def _build_id_pattern(nouns: str) -> set[str]:
    return {noun + ending for noun in nouns.split() for ending in ("id", "idx", "no", "key")}


# For each role: names that settle it, then names that do when there is none of those, and so on.
_NAMES = {
    "user": (
        {*_build_id_pattern(_USERS), "user", "uid"},
        {*_USERS.split(), "users", "u", "username", "sessionid", "deviceid", "profileid"},
        {"session", "anonymousid", "distinctid", "userpseudoid", "userids"},
    ),
    "item": (
        {
            *_build_id_pattern(_ITEMS),
            "item",
            "iid",
            "stockcode",
            "asin",
            "sku",
            "isbn",
            "productcode",
        },
        {*_ITEMS.split(), "items", "i", "title", "parentasin", "artistid", "artist"}
        | {noun + ending for noun in _ITEMS.split() for ending in ("name", "title")},
        {noun + ending for noun in _ITEMS.split() for ending in ("s", "ids", "list", "idlist")}
        | {"aid", "skus"},
    ),
    "value": (
        {"rating", "bookrating", "stars", "overall", "label", "click", "clicked", "isclick"},
        {"value", "score", "count", "clicks", "plays", "playcount", "quantity", "weight", "target"},
        {"eventvalue", "ratings"},
    ),
    "event": (
        {"event", "eventtype", "eventname", "action", "actiontype", "behavior", "behaviortype"},
        {"type", "behaviour", "interaction", "interactiontype"},
    ),
    "time": (
        {"timestamp", "ts", "datetime", "eventtime", "unixreviewtime", "invoicedate", "createdat"},
        {"time", "date", "dt", "day", "eventdate", "orderdate", "timestampms", "reviewtime"},
        {"timestamps", "times", "dates"},
    ),
    "click": ({"click", "clicked", "isclick"}, {"label", "target", "y"}),
    "theta": ({"theta", "θ"}, {"propensity"}),
}


_USER_NOUN, _ITEM_NOUN = (f"({'|'.join(nouns.split())})" for nouns in (_USERS, _ITEMS))
_ID = "(ids?|idx|uuid|guid|uid|hash|code|token|key|no|num|number|ref)(hash(ed)?|list)?"
_CLICKED = "(clicked|purchased|bought|selected|chosen)"
_SAYS_CLICKED = rf"{_CLICKED}{_ITEM_NOUN}(s|{_ID})?|{_ITEM_NOUN}(s|{_ID})?{_CLICKED}"
_DEVICE = rf"(device|cookie|browser|anonymous|distinct|userpseudo|install(ation)?)({_ID})"
_DEVICE += "|cookie|fingerprint|idfa|gaid|(domain|network)userid"
_PERSON_ID = f"(user|customer|visitor|member)({_ID})"
_SESSION = rf"(session|visit)({_ID})|session"
# For each role, the best first: how names end that may be its column, though they are not usual.
_LIKELY = {
    "user": (
        rf"({_USER_NOUN}|person|buyer|player|subscriber|login|profile)({_ID}|name)",
        r"email(address|hash)?",
        _DEVICE,
        _SESSION,
    ),
    "item": (
        _SAYS_CLICKED,
        rf"({_ITEM_NOUN}|variant)({_ID})|sku(id|code)?|asin|isbn(1[03])?|ean|upc|gtin|barcode",
        rf"{_ITEM_NOUN}(name|title)",
    ),
}
_OTHERS = {"last", "prev", "previous", "recent", "past", "hist", "history", "next", "related"}
_OTHERS |= {"seller", "owner", "author", "creator", "friend", "total", "num", "n", "is", "has"}


def split_words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200]))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _ends_as(pattern: str, name: str) -> bool:
    name_words = split_words(name)
    ends = ("".join(name_words[start:]) for start in range(len(name_words)))
    return _OTHERS.isdisjoint(name_words) and any(re.fullmatch(pattern, end) for end in ends)


def find_likely(role: str, names: Sequence[str]) -> list[int]:
    """The positions of all columns that are named somewhat as a role's is. The best is first."""
    patterns = *_LIKELY[role], "|".join(set.union(*_NAMES[role]))
    ranks = {
        place: next((n for n, pattern in enumerate(patterns) if _ends_as(pattern, name)), None)
        for place, name in enumerate(names[:_MOST_LIKELY])
    }
    return [place for _, place in sorted((r, n) for n, r in ranks.items() if r is not None)]


def says_clicked(name: str) -> bool:
    return _ends_as(_SAYS_CLICKED, name)


def rank_lifetime(name: str) -> int:
    """A person's id outlives a device's, and that a session's."""
    return 0 if _ends_as(_SESSION, name) else 1 if _ends_as(_DEVICE, name) else 2


def may_be_a_platform(name: str) -> bool:
    """Trackers and warehouses use these for the site or tenant that a row comes from."""
    return _ends_as("(app|client|account|business|content|place)(id|name|key|no)?", name)


def normalise(name: str) -> str:
    """A name without case, punctuation or RecBole's type."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]", "", re.sub(r":(token|float)(_seq)?$", "", plain))


def find_candidates(role: str, names: Sequence[str]) -> list[int]:
    """The positions of the best-named columns for a role."""
    names = names[:_MOST_NAMES]
    paths = [name.split(".")[-8:] for name in names]
    # A nested name, such as properties.product_id, counts by its end when no whole name does.
    for spellings in (
        [{normalise(name)} for name in names],
        [{normalise("".join(path[n:])) for n in range(1, len(path))} for path in paths],
    ):
        for usual in _NAMES.get(role, ()):
            if found := [place for place, spelled in enumerate(spellings) if spelled & usual]:
                return found
    return []


def has_user(names: Sequence[str], usual: str | None) -> bool:
    """Whether these name a user column and another. `usual` is the training log's name for it."""
    found = find_candidates("user", names) or (usual and find_named(usual, names))
    return len(names) > 1 and bool(
        found or any(_ends_as(_PERSON_ID, n) for n in names[:_MOST_LIKELY])
    )


def settles(role: str, name: str) -> bool:
    """Whether a name is among the surest for a role."""
    return normalise(name.rpartition(".")[2]) in _NAMES[role][0]


def is_index(name: str) -> bool:
    return normalise(name) in ("", "unnamed0", "index")


def are_placeholders(names: Sequence[str]) -> bool:
    """Whether these only number the columns, as pandas, R, Spark and spreadsheets do."""
    names = names[1:] if names and is_index(names[0]) else names
    names = names[: max((n + 1 for n, name in enumerate(names) if name), default=0)]
    found = [
        re.fullmatch(r"(?:[vxcf]|col|column|field|var)?(\d{1,5})", normalise(n)) for n in names
    ]
    numbers = [int(match[1]) if match else -1 for match in found]
    return len(names) > 1 and numbers in ([*range(len(names))], [*range(1, len(names) + 1)])


def find_named(wanted: str, names: Sequence[str]) -> list[int]:
    exact = [place for place, name in enumerate(names) if name == wanted]
    return exact or [
        place for place, name in enumerate(names) if normalise(name) == normalise(wanted)
    ]


def find(role: str, given: int | str | None, names: Sequence[str], source: object) -> int | None:
    """The position of a role's column, or None if nothing is set and no name is a usual one."""
    if given is None:
        found = find_candidates(role, names)
    else:
        found = (
            [given - 1][: len(names) >= given]
            if isinstance(given, int)
            else find_named(given, names)
        )
        if not found:
            raise UplError(
                f"{source} has no column {given!r} for input.{role}. {describe_names(names)}"
            )
    if len(found) > 1:
        raise explain_ambiguous(role, found, names, source)
    return found[0] if found else None


def explain_ambiguous(
    role: str, found: Sequence[int], names: Sequence[str], source: object
) -> UplError:
    both = " and ".join(quote(names[place]) for place in found)
    options = " or ".join(advice.suggest_column(role, names, place) for place in found)
    return UplError(
        f"In {source}, {both} could each be the {role} column. Set {options} to choose. "
        + describe_names(names)
    )


def describe_names(names: Sequence[str]) -> str:
    if not any(names):
        return f"It has {len(names)} column{'s' * (len(names) != 1)} and no header."
    return f"Its columns are {', '.join(map(quote, names[:30]))}{', ...' * (len(names) > 30)}."
