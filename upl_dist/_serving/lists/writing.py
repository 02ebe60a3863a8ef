"""Writes tables of recommendations as CSV or Parquet, a table at a time."""

import csv
import io
import re
import sys
from collections.abc import Iterable
from itertools import chain
from typing import BinaryIO

import pyarrow as pa

from upl_dist._base.locations import make_absolute, split_query
from upl_dist._store.arrays import to_numpy
from upl_dist._store.outputs import BeforeSwap, replace_file, require_replaceable

_IDS = ("user", "item", "similar")
_HEADER = re.compile(rb"(user,item|item,(.+,)?similar),(.+,)?rank,score(,repeat)?")
_LONGEST_HEADER = 2**16
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def make_inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if text.startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(text):
        return "'" + text
    return text


def check_destination(out: str) -> None:
    require_replaceable(out, "lists", _has_lists)


def _has_lists(file: pa.NativeFile) -> bool:
    """Whether a file has the columns that we write."""
    import pyarrow.parquet as pq

    start = file.read(_LONGEST_HEADER)
    try:
        header = ",".join(pq.read_schema(file).names).encode()
    except (pa.ArrowException, OSError):
        header = start.partition(b"\n")[0].rstrip()
    return bool(_HEADER.fullmatch(header))


def write_tables(
    tables: Iterable[pa.Table], out: str | None, raw_ids: bool, before_swap: BeforeSwap | None
) -> None:
    """To stdout or a file. A name that ends in .csv or .txt gets CSV, and any other Parquet."""
    first = next(rest := iter(tables))
    tables = chain([first], rest)
    if out is None:
        _write_csv(tables, sys.stdout.buffer, raw_ids)
        sys.stdout.buffer.flush()
        return
    with replace_file(out, before_swap) as stream:
        if split_query(make_absolute(out))[0].lower().endswith((".csv", ".txt")):
            _write_csv(tables, stream, raw_ids)
            return
        import pyarrow.parquet as pq

        with pq.ParquetWriter(stream, first.schema) as writer:
            for table in tables:
                writer.write_table(table)


def _write_csv(tables: Iterable[pa.Table], stream: BinaryIO, raw_ids: bool) -> None:
    for number, table in enumerate(tables):
        has_kinds = pa.types.is_boolean(table.schema.types[-1])
        rank, score, *kinds = table.columns[-2 - has_kinds :]
        ids = [
            column.to_pylist()
            if raw_ids and name in _IDS
            else list(map(make_inert, column.to_pylist()))
            for name, column in zip(
                table.column_names[: -2 - has_kinds], table.columns, strict=False
            )
        ]
        words = [column.cast(pa.string()).to_pylist() for column in kinds]
        rows = zip(*ids, rank.to_pylist(), to_numpy(score), *words, strict=True)
        text = io.StringIO()
        # The writer quotes a carriage return only if it is part of the line ending.
        has_return = any("\r" in "".join(column) for column in ids)
        writer = csv.writer(text, lineterminator="\r\n" if has_return else "\n")
        writer.writerows(chain([map(make_inert, table.column_names)][number:], rows))
        stream.write(text.getvalue().encode())
