"""Finds the columns of a log that describe its items, as a title does."""

import contextlib
from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.cells import cells_as_text
from upl_dist._logs.columns.values import as_text

TITLES = ("title", "name", "description", "label")
_MOST_COLUMNS, _MOST_SEARCHED, _ROWS = 3, 100, 20_000
_ENOUGH_REPEATS = 10


def find_descriptions(
    names: Sequence[str], rows: Sequence[pa.Array], places: Mapping[str, int]
) -> dict[str, int]:
    """By their names. A column that says anything of the user or the moment is none."""
    found: dict[str, int] = {}
    for place, name in enumerate(names[:_MOST_SEARCHED]):
        if place not in places.values() and len(found) < _MOST_COLUMNS:
            with contextlib.suppress(UplError):
                items = as_text(rows[places["item"]][:_ROWS], "")
                if _describes(name, items, cells_as_text(rows[place][:_ROWS])):
                    found[name or f"column {place + 1}"] = place
    return found


def _describes(name: str, items: pa.Array, texts: pa.Array) -> bool:
    table = pa.table({"item": items, "text": texts}).drop_null()
    if not len(table):
        return False
    has_words = pc.mean(pc.match_substring_regex(table["text"], r"\pL{2}").cast("int8")).as_py()
    n_items, n_texts = (len(table[column].unique()) for column in ("item", "text"))
    if has_words < 0.5 or 2 * n_texts < n_items:
        return False
    repeats = len(table) - n_items
    disagreements = len(table.group_by(["item", "text"]).aggregate([])) - n_items
    is_named = naming.normalise(name).endswith(TITLES) and not naming.find_likely("user", [name])
    goes_with_the_item = disagreements <= min(repeats / 10, n_items / 2)
    return goes_with_the_item and (is_named or repeats >= _ENOUGH_REPEATS)
