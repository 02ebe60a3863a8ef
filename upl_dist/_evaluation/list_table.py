"""Reads another system's lists from a table of users and items, with their ranks or scores."""

import contextlib
import dataclasses
import logging
import math
import re
import string
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._base.locations import format_location
from upl_dist._config.input import InputSettings
from upl_dist._evaluation.samples import respell_items
from upl_dist._logs import Log, open_log, open_side_log
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.matching import RunIds
from upl_dist._logs.columns.outcomes import parse_numbers
from upl_dist._logs.finding import find_files
from upl_dist._logs.log import open_first_part
from upl_dist._serving.ids.respelling import respell_user_column
from upl_dist._serving.ids.run_ids import describe_ids
from upl_dist._store.arrays import as_one_chunk, to_numpy
from upl_dist._store.model import StoredModel

log = logging.getLogger(__name__)

_DIRECTIONS = {
    **dict.fromkeys(("rank", "position", "pos", "ranking", "row_number", "slot"), 1),
    **dict.fromkeys(("score", "prediction", "rating", "probability", "similarity"), -1),
}
_SHAPE = "Give a row for each user and item, with a column named rank or score."


def read_list_table(
    model: StoredModel, location: str, settings: InputSettings, user_ids: Sequence[str]
) -> pa.Table:
    """`row`, which counts along `user_ids`, and `item`: by row, and each user's best first."""
    _refuse_wide_lists(location)
    opened, direction = _open_ordered(location, settings.drop_rule(), describe_ids(model, settings))
    opened.announce()
    tally, wanted = opened.make_tally(), pa.array(user_ids, pa.string())
    parts = []
    for table in opened.batches(tally):
        users = respell_user_column(model, as_one_chunk(table["user"]), user_ids)
        order = direction * to_numpy(table["value"]) if direction else np.zeros(len(table))
        columns = {"row": pc.index_in(users, wanted), "item": table["item"], "order": order}
        parts.append(pa.table(columns).drop_null())
    tally.check()
    if left_out := ", ".join(f"{rows:,} ({why})" for why, rows in tally.dropped.items()):
        log.warning("%s: rows left out of its lists: %s.", format_location(location), left_out)
    ordered = pa.concat_tables(parts).sort_by([("row", "ascending"), ("order", "ascending")])
    return pa.table({"row": ordered["row"], "item": respell_items(model, ordered["item"])})


def _refuse_wide_lists(location: str) -> None:
    names: list[str] = []
    with contextlib.suppress(UplError):  # It may need the run's settings to be read.
        names = open_first_part(find_files(location), InputSettings(), location)[0].names
    numbered = [name for name in names if re.fullmatch(r"\D+\d+", name)]
    stems = {name.rstrip(string.digits) for name in numbered}
    if len(numbered) > 1 and len(stems) == 1 and not naming.are_placeholders(names):
        raise UplError(
            f"{format_location(location)} has wide lists, with a column for each place: "
            f"{numbered[0]} to {numbered[-1]}. {_SHAPE}"
        )


def _open_ordered(location: str, settings: InputSettings, run: RunIds) -> tuple[Log, int]:
    """Also whether its value ascends along a list (1), descends (-1), or is absent (0)."""
    opened = open_side_log(location, settings, run)
    for name, direction in _DIRECTIONS.items():
        for place in naming.find_named(name, opened.first.names):
            rule = {"value": place + 1, "min_value": -math.inf}
            opened = open_log(
                location, opened.rule.settings.model_copy(update=rule), checks_values=False
            )
            with_value = dataclasses.replace(opened.rule, gives_value=True)
            return dataclasses.replace(opened, rule=with_value), direction
    if (varying := _find_varying_numbers(opened)) is not None:
        column = opened.sample().label(varying)
        raise UplError(
            f"In {format_location(location)}, {column} may order the lists. Name it rank if the "
            "lowest is first, or score if the highest is. Otherwise remove it."
        )
    log.info("%s has no rank or score, so each list is in its order.", format_location(location))
    return opened, 0


def _find_varying_numbers(opened: Log) -> int | None:
    """A column of numbers that differ between the rows of one user."""
    columns, places = opened.first.sample(), opened.rule.places
    users = columns[places["user"]]
    continues = to_numpy(pc.equal(users[1:], users[:-1]).fill_null(False))
    for place, column in enumerate(columns):
        is_index = opened.first.has_header and naming.is_index(opened.first.names[place])
        if place not in places.values() and not is_index:
            steps = np.diff(parse_numbers(column))
            if np.nan_to_num(steps[continues] if continues.any() else steps).any():
                return place
    return None
