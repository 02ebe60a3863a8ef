"""Reads a file of recent clicks for the users who are to be folded in."""

import pyarrow as pa

from upl_dist._config.input import InputSettings
from upl_dist._errors import UplError
from upl_dist._logs import open_side_log
from upl_dist._logs.columns.telling import warn_if_unruled

_MOST_ROWS = 10_000_000


def read_history(location: str, settings: InputSettings) -> dict[str, list[str]]:
    log = open_side_log(location, settings).add_own_outcomes()
    log.announce()
    warn_if_unruled(log.sample(), log.rule, of_ratings=False)
    tables, tally, rows = list[pa.Table](), log.make_tally(), 0
    for table in log.batches(tally):
        if (rows := rows + len(table)) > _MOST_ROWS:
            raise UplError(
                f"{location} has over {_MOST_ROWS:,} rows, and a history is held in one process. "
                "Split it by user, or retrain with train.warm_start."
            )
        tables.append(table)
    tally.check()
    tally.report(location)
    # Python's objects take far longer than the reading, so none is made before the size is known.
    history: dict[str, list[str]] = {}
    for table in tables:
        columns = (table[name].to_pylist() for name in ("user", "item", "click"))
        for user, item, is_click in zip(*columns, strict=True):
            history.setdefault(user, []).extend([item] * is_click)
    if not any(history.values()):
        raise UplError(f"{location} has no clicks under the run's input settings.")
    return history
