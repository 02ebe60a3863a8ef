"""Arrow tables into and out of DataFrames, on Spark 3.5 as well as on 4.

A session decides whether its text has 32-bit or 64-bit offsets. Our side always sees the first.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

Batches = Iterator[pa.RecordBatch]

_ROWS = 100_000
_MOST_ROWS_IN_PLAN = 400_000
"""PySpark puts a table's rows in the query plan. That lets Spark broadcast a small table, but a few
million rows exhaust the driver's default heap in a thread whose death hangs the job."""
_WIDER = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}


def _has_arrow_api() -> bool:
    """Spark 4 needs no Python task for these conversions."""
    return hasattr(DataFrame, "toArrow")


def _read_setting(spark: SparkSession, name: str, default: str) -> str:
    return str(spark.conf.get(f"spark.sql.execution.arrow.{name}", default)).lower()


def _is_on(spark: SparkSession, name: str) -> bool:
    return _read_setting(spark, name, "false") == "true"


def _retype(data: Any, types: Mapping[pa.DataType, pa.DataType]) -> Any:
    """A batch or a table, with some types in place of others."""
    fields = [field.with_type(types.get(field.type, field.type)) for field in data.schema]
    return data if fields == list(data.schema) else data.cast(pa.schema(fields))


def map_batches(
    frame: DataFrame, function: Callable[[Batches], Batches], schema: str | StructType
) -> DataFrame:
    """`mapInArrow`, whatever the session's settings."""
    expected = _WIDER if _is_on(frame.sparkSession, "useLargeVarTypes") else _NARROWER

    def convert(batches: Batches) -> Batches:
        made = function(_retype(batch, _NARROWER) for batch in batches)
        return (_retype(batch, expected) for batch in made)

    return frame.mapInArrow(convert, schema)


def _pack_frame(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _pack(batches: Batches) -> Batches:
    return (pa.RecordBatch.from_pydict({"batch": [_pack_frame(batch)]}) for batch in batches)


def _unpack(batches: Batches) -> Batches:
    for batch in batches:
        for data in batch[0].to_pylist():
            yield from pa.ipc.open_stream(data)


def collect(frame: DataFrame) -> pa.Table:
    # With that setting, PySpark's own conversion crashes the interpreter.
    if _has_arrow_api() and not _is_on(frame.sparkSession, "pyspark.selfDestruct.enabled"):
        return _retype(frame.toArrow(), _NARROWER)
    rows = map_batches(frame, _pack, "batch binary").collect()
    tables = [pa.ipc.open_stream(row[0]).read_all() for row in rows]
    return pa.concat_tables(tables or [to_arrow_schema(frame.schema).empty_table()])


def distribute(spark: SparkSession, table: pa.Table) -> DataFrame:
    # PySpark's own conversion fails where the size of a batch is unlimited.
    is_limited = int(_read_setting(spark, "maxRecordsPerBatch", "1")) > 0
    if _has_arrow_api() and is_limited and len(table) <= _MOST_ROWS_IN_PLAN:
        return spark.createDataFrame(table)
    rows = [(_pack_frame(batch),) for batch in table.to_batches(_ROWS)]
    frame = spark.createDataFrame(rows, "batch binary")
    return map_batches(frame, _unpack, from_arrow_schema(table.schema))


def split_by_key(batches: Batches) -> Iterator[pa.Table]:
    """The rows of each value of the first column, an integer by which they are sorted."""

    def runs() -> Batches:
        for batch in batches:
            starts = np.flatnonzero(np.diff(batch[0].to_numpy(), prepend=-1)).tolist()
            yield from (batch[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False))

    for _, parts in groupby(runs(), lambda part: part[0][0].as_py()):
        yield pa.Table.from_batches(list(parts))
