"""Reads a file of recent clicks for the users who are to be folded in."""

from collections import defaultdict

from upl_dist._config.input import InputSettings
from upl_dist._errors import UplError
from upl_dist._logs import open_side_log


def read_history(location: str, settings: InputSettings) -> dict[str, list[str]]:
    log = open_side_log(location, settings)
    log.announce()
    history, tally = defaultdict[str, list[str]](list), log.new_tally()
    for table in log.batches(tally):
        for row in table.to_pylist():
            history[row["user"]] += [row["item"]] * row["click"]
    tally.check()
    tally.report(location)
    if not any(history.values()):
        raise UplError(f"{location} has no clicks under the run's input settings.")
    return dict(history)
