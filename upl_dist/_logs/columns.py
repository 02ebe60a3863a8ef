"""Finds a log's columns from the settings, or by their usual names."""

import re
import unicodedata
from collections.abc import Sequence

from upl_dist._errors import UplError
from upl_dist._logs.tally import quote

_USERS = "user customer visitor reviewer member client account shopper reader listener viewer"
_ITEMS = (
    "item product movie article book song track video game business news content post anime "
    "recipe app offer listing ad doc document course place venue"
)


def _ids(nouns: str) -> set[str]:
    return {noun + ending for noun in nouns.split() for ending in ("id", "idx", "no", "key")}


# For each role: names that settle it, then names that do when there is none of those.
_NAMES = {
    "user": (
        {*_ids(_USERS), "user", "uid"},
        {*_USERS.split(), "users", "u", "username", "sessionid", "deviceid", "profileid"},
    ),
    "item": (
        {*_ids(_ITEMS), "item", "iid", "stockcode", "asin", "sku", "isbn", "productcode"},
        {*_ITEMS.split(), "items", "i", "title", "parentasin", "artistid", "artist"}
        | {noun + ending for noun in _ITEMS.split() for ending in ("name", "title")},
    ),
    "value": (
        {"rating", "bookrating", "stars", "overall", "label", "click", "clicked", "isclick"},
        {"value", "score", "count", "clicks", "plays", "playcount", "quantity", "weight", "target"},
    ),
    "event": (
        {"event", "eventtype", "eventname", "action", "actiontype", "behavior", "behaviortype"},
        {"type", "behaviour", "interaction", "interactiontype"},
    ),
    "time": (
        {"timestamp", "ts", "datetime", "eventtime", "unixreviewtime", "invoicedate", "createdat"},
        {"time", "date", "dt", "day", "eventdate", "orderdate", "timestampms", "reviewtime"},
    ),
    "click": ({"click", "clicked", "isclick"}, {"label", "target", "y"}),
    "theta": ({"theta", "θ"}, {"propensity"}),
}


def normal(name: str) -> str:
    """A name without case, punctuation or RecBole's type."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]", "", re.sub(r":(token|float)(_seq)?$", "", plain))


def candidates(role: str, names: Sequence[str]) -> list[int]:
    """The positions of the best-named columns for a role."""
    for usual in _NAMES[role]:
        if found := [place for place, name in enumerate(names) if normal(name) in usual]:
            return found
    return []


def named(wanted: str, names: Sequence[str]) -> list[int]:
    exact = [place for place, name in enumerate(names) if name == wanted]
    return exact or [place for place, name in enumerate(names) if normal(name) == normal(wanted)]


def find(role: str, given: int | str | None, names: Sequence[str], source: object) -> int | None:
    """The position of a role's column, or None if nothing is set and no name is a usual one."""
    if given is None:
        found = candidates(role, names)
    else:
        found = (
            [given - 1][: len(names) >= given] if isinstance(given, int) else named(given, names)
        )
        if not found:
            raise UplError(f"{source} has no column {given!r} for input.{role}. {listing(names)}")
    if len(found) > 1:
        both = " and ".join(quote(names[place]) for place in found)
        raise UplError(
            f"In {source}, {both} could each be the {role} column. Set input.{role} to one's "
            f"name or position. {listing(names)}"
        )
    return found[0] if found else None


def listing(names: Sequence[str]) -> str:
    if not any(names):
        return f"It has {len(names)} column{'s' * (len(names) != 1)} and no header."
    return f"Its columns are {', '.join(map(quote, names[:30]))}{', ...' * (len(names) > 30)}."
