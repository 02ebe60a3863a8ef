"""Reads another system's lists from a table of users and items, with their ranks or scores."""

import dataclasses
import logging
import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._config.input import InputSettings
from upl_dist._locations import format_location
from upl_dist._logs import Log, open_log, open_side_log
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.matching import RunIds
from upl_dist._store.arrays import to_numpy

log = logging.getLogger(__name__)

_DIRECTIONS = {"rank": 1, "position": 1, "score": -1}


def read_list_table(
    location: str, settings: InputSettings, run: RunIds, user_ids: Sequence[str]
) -> pa.Table:
    """`row`, which counts along `user_ids`, and `item`: by row, and each user's best first."""
    opened, direction = _open_ordered(location, settings.drop_rule(), run)
    opened.announce()
    tally, wanted = opened.make_tally(), pa.array(user_ids, pa.string())
    parts = []
    for table in opened.batches(tally):
        order = direction * to_numpy(table["value"]) if direction else np.zeros(len(table))
        columns = {"row": pc.index_in(table["user"], wanted), "item": table["item"], "order": order}
        parts.append(pa.table(columns).drop_null())
    tally.check()
    if left_out := ", ".join(f"{rows:,} ({why})" for why, rows in tally.dropped.items()):
        log.warning("%s: rows left out of its lists: %s.", format_location(location), left_out)
    ordered = pa.concat_tables(parts).sort_by([("row", "ascending"), ("order", "ascending")])
    return ordered.drop_columns("order")


def _open_ordered(location: str, settings: InputSettings, run: RunIds) -> tuple[Log, int]:
    """Also whether its value ascends along a list (1), descends (-1), or is absent (0)."""
    opened = open_side_log(location, settings, run)
    for name, direction in _DIRECTIONS.items():
        for place in naming.find_named(name, opened.first.names):
            rule = {"value": place + 1, "min_value": -math.inf}
            opened = open_log(location, opened.rule.settings.model_copy(update=rule), wary=False)
            with_value = dataclasses.replace(opened.rule, gives_value=True)
            return dataclasses.replace(opened, rule=with_value), direction
    log.info("%s has no column named rank or score, so each list is in its order.", location)
    return opened, 0
