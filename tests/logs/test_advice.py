"""The reader's other advice, each taken as it is printed."""

import re
import shlex

import pytest

from tests.logs.advice import CLEAN, said_of, settings_of, text_of
from tests.logs.reading import clicks
from tests.support import write

LISTS = {user: [item for clicker, item in CLEAN if clicker == user] for user, _ in CLEAN}
RAGGED = {"1": ["21"], "2": ["21", "22"], "3": ["21", "22", "23"], "4": ["21", "22", "23", "24"]}


def pairs(lists):
    return [(user, item) for user, items in lists.items() for item in items]


CASES = {
    "list_separator": (
        text_of("user,item", [(u, "|".join(i)) for u, i in LISTS.items()]),
        [],
        CLEAN,
    ),
    "format": (text_of("", [(u, *items) for u, items in RAGGED.items()], " "), [], pairs(RAGGED)),
    "separator": ("a,1;b,2\nc,3;d,4\n", [], [("a,1", "b,2"), ("c,3", "d,4")]),
    "decimal": ("user;item;rating\n1;a;4,500\n1;b;2,500\n", ["input.min_value=4"], [("1", "a")]),
    "time_format": (
        "user,item,date\n1,a,03/04/2024\n1,b,01/02/2024\n",
        ["input.since=2024-03-01"],
        [("1", "a")],
    ),
}


@pytest.mark.parametrize("key", CASES)
def test_the_first_value_that_is_offered_gives_the_reading_that_it_stands_for(
    tmp_path, caplog, key
):
    text, typed, wanted = CASES[key]
    said = said_of(file := write(tmp_path, text), caplog, *typed)
    offered = re.search(rf"[Ss]et input\.{key}(?:=| to )('[^']*'|[\w-]+)", said)
    assert offered, said
    settings = settings_of([*typed, f"input.{key}={shlex.split(offered[1])[0]}"])[0]
    assert clicks(file, **settings.model_dump()) == wanted
