"""The one reader of users' files. It runs in Spark's tasks and, for side files, without Spark."""

from upl_dist._logs.finding import fingerprint_files
from upl_dist._logs.item_files import open_item_list, read_propensities
from upl_dist._logs.log import Log, open_log
from upl_dist._logs.side import open_shown_log, open_side_log, open_test_log, warn_if_unmatched
from upl_dist._logs.tally import Tally

__all__ = [
    "Log",
    "Tally",
    "fingerprint_files",
    "open_item_list",
    "open_log",
    "open_shown_log",
    "open_side_log",
    "open_test_log",
    "read_propensities",
    "warn_if_unmatched",
]
