"""Arrow tables into and out of DataFrames, on Spark 3.5 as well as on 4."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

Batches = Iterator[pa.RecordBatch]

_ROWS = 100_000


def _has_arrow_api() -> bool:
    """Spark 4 needs no Python task for these conversions."""
    return hasattr(DataFrame, "toArrow")


def _packed(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _pack(batches: Batches) -> Batches:
    return (pa.RecordBatch.from_pydict({"batch": [_packed(batch)]}) for batch in batches)


def _unpack(batches: Batches) -> Batches:
    for batch in batches:
        for data in batch[0].to_pylist():
            yield from pa.ipc.open_stream(data)


def collected(frame: DataFrame) -> pa.Table:
    if _has_arrow_api():
        return frame.toArrow()
    rows = frame.mapInArrow(_pack, "batch binary").collect()
    tables = [pa.ipc.open_stream(row[0]).read_all() for row in rows]
    return pa.concat_tables(tables or [to_arrow_schema(frame.schema).empty_table()])


def distributed(spark: SparkSession, table: pa.Table) -> DataFrame:
    if _has_arrow_api():
        return spark.createDataFrame(table)
    rows = [(_packed(batch),) for batch in table.to_batches(_ROWS)]
    frame = spark.createDataFrame(rows, "batch binary")
    return frame.mapInArrow(_unpack, from_arrow_schema(table.schema))


def groups(batches: Batches) -> Iterator[pa.Table]:
    """The rows of each value of the first column, an integer by which they are sorted."""

    def runs() -> Batches:
        for batch in batches:
            starts = np.flatnonzero(np.diff(batch[0].to_numpy(), prepend=-1)).tolist()
            yield from (batch[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False))

    for _, parts in groupby(runs(), lambda part: part[0][0].as_py()):
        yield pa.Table.from_batches(list(parts))
