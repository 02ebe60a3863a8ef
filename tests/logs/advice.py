"""Logs of one clean reading in many disguises, and a user who does as a message says."""

import re
import shlex

from tests.logs.reading import clicks
from upl_dist import Config, UplError
from upl_dist._config import override, read_changes
from upl_dist._logs import open_log

LIKED = {1: (21, 22, 23), 2: (21, 24, 25), 3: (22, 25, 26), 4: (23, 24, 26)}
CLEAN = [(str(user), str(item)) for user, items in LIKED.items() for item in items]
SHOWN = [(str(u), str(i), i in items) for u, items in LIKED.items() for i in range(21, 27)]


def text_of(header, rows, separator=","):
    lines = [header.split(",")] * bool(header) + list(rows)
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


def advised(message):
    """The settings after the first Set, as a shell parts them. Of alternatives, the first."""
    word = r"(?:input|split)\.\w+=(?:'[^']*'|\"[^\"]*\"|[^\s'\"])+"
    found = re.search(rf"[Ss]et ({word})(?: or {word})*(?: and ({word}))?", message)
    return [shlex.split(setting)[0] for setting in found.groups() if setting] if found else []


def settings_of(typed):
    config = override(Config(), read_changes(None, typed))
    return config.input, config.split.needs_time


def said_of(location, caplog, *typed):
    """The error or the warnings of opening a training log."""
    settings, needs_time = settings_of(typed)
    caplog.clear()
    try:
        open_log(str(location), settings, needs_time=needs_time).announce(warn_of_non_clicks=True)
    except UplError as error:
        return str(error)
    return " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")


def obeyed(location, caplog, *typed):
    """The clicks, once the advice has been taken. There must be some, and then no more."""
    more = advised(said := said_of(location, caplog, *typed))
    assert more, said
    assert not said_of(location, caplog, *typed, *more)
    settings, needs_time = settings_of([*typed, *more])
    return clicks(location, needs_time=needs_time, **settings.model_dump())
