"""Reads a log piece by piece, as Spark's tasks do."""

import pyarrow as pa

from upl_dist._config.input import InputSettings
from upl_dist._logs import open_log


def read(location, piece=2**24, needs_time=False, **settings):
    log = open_log(str(location), InputSettings(**settings), needs_time=needs_time)
    tally = log.make_tally()
    rows = pa.concat_tables(
        t for file, cut in log.pieces(piece) for t in log.read(file, cut, tally)
    )
    tally.check()
    return rows.filter(rows["click"]), tally


def clicks(location, **options):
    rows, _ = read(location, **options)
    return list(zip(rows["user"].to_pylist(), rows["item"].to_pylist(), strict=True))
