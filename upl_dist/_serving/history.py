"""Reads a file of recent clicks for the users who are to be folded in."""

from collections import defaultdict

from upl_dist._config.input import InputSettings
from upl_dist._errors import UplError
from upl_dist._logs import open_side_log
from upl_dist._logs.columns.telling import warn_if_unruled

_MOST_ROWS = 10_000_000


def read_history(location: str, settings: InputSettings) -> dict[str, list[str]]:
    log = open_side_log(location, settings).add_own_outcomes()
    log.announce()
    warn_if_unruled(log.sample(), log.rule, of_ratings=False)
    history, tally, rows = defaultdict[str, list[str]](list), log.make_tally(), 0
    for table in log.batches(tally):
        if (rows := rows + len(table)) > _MOST_ROWS:
            raise UplError(
                f"{location} has over {_MOST_ROWS:,} rows, and a history is held in one process. "
                "Split it by user, or retrain with train.warm_start."
            )
        for row in table.to_pylist():
            history[row["user"]] += [row["item"]] * row["click"]
    tally.check()
    tally.report(location)
    if not any(history.values()):
        raise UplError(f"{location} has no clicks under the run's input settings.")
    return dict(history)
