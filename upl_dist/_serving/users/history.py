"""Reads a file of recent clicks for the users who are to be folded in."""

import dataclasses

import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs import open_side_log
from upl_dist._logs.columns.announcing import warn_of_non_clicks
from upl_dist._logs.columns.matching import NO_IDS, RunIds
from upl_dist._logs.columns.rule import select_clicks_and_returns
from upl_dist._serving.ids.lookup import History

_MOST_ROWS = 10_000_000


def read_history(location: str, settings: InputSettings, run: RunIds = NO_IDS) -> History:
    log = open_side_log(location, settings, run, settings.history_needs_time).add_own_outcomes()
    log = dataclasses.replace(log, rule=dataclasses.replace(log.rule, untimed=None))
    log.announce()
    warn_of_non_clicks(log.sample(), log.rule, of_ratings=False)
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
    given = pa.concat_tables(tables) if tables else None
    if given is None or not len(counted := select_clicks_and_returns(given)):
        raise UplError(f"{location} has no clicks under the run's input settings.")
    return History(given["user"].unique().to_pylist(), counted)
