"""Passing files in a job's output folder, which outlive an executor as its own disk does not."""

import contextlib
import socket
import uuid
from collections.abc import Iterator

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from upl_dist._base.errors import UplError
from upl_dist._spark.session.arrow import Batches, map_batches
from upl_dist._spark.session.starting import is_local
from upl_dist._store.arrays import decode_parquet, encode_parquet
from upl_dist._store.folder import Folder

_FOLDER = ".scratch"


@contextlib.contextmanager
def open_scratch(folder: Folder) -> Iterator[Folder]:
    try:
        yield Folder(folder.child(_FOLDER))
    finally:
        with contextlib.suppress(OSError):
            folder.remove(_FOLDER)


def require_visible(spark: SparkSession, folder: Folder, name: str | None = None) -> None:
    """Have the executors look for a file of the folder: `name`, or else one written just now."""
    if is_local(spark):
        return
    with contextlib.ExitStack() as stack:
        where, sought = folder, name or uuid.uuid4().hex
        if name is None:
            where = stack.enter_context(open_scratch(folder))
            where.write(sought, b"", durable=False)

        def blind_host(_: int) -> str:
            return "" if where.exists(sought) else socket.gethostname()

        context = spark.sparkContext
        tasks = 2 * context.defaultParallelism
        hosts = sorted(
            set(context.parallelize(range(tasks), tasks).map(blind_host).collect()) - {""}
        )
    if hosts:
        raise UplError(
            f"Spark's executors on {', '.join(hosts[:3])} cannot see {folder}. Use a folder that "
            "every host reaches by the same name: a shared mount, an object store or HDFS."
        )


def store(frame: DataFrame, scratch: Folder) -> dict[str, int]:
    """Write a frame, and return the rows of each file. A failed task's file is never named."""

    def write(batches: Batches) -> Batches:
        if parts := [batch for batch in batches if len(batch)]:
            table, name = pa.Table.from_batches(parts), f"{uuid.uuid4().hex}.parquet"
            columns = dict(zip(table.column_names, table.columns, strict=True))
            scratch.write(name, encode_parquet(columns), durable=False)
            yield pa.RecordBatch.from_pydict({"name": [name], "rows": [len(table)]})

    return {row[0]: row[1] for row in map_batches(frame, write, "name string, rows long").collect()}


def read_stored(spark: SparkSession, scratch: Folder, names: list[str], schema: str) -> DataFrame:
    def read(numbers: Batches) -> Batches:
        for batch in numbers:
            for number in batch[0].to_pylist():
                yield from decode_parquet(scratch.read(names[number])).to_batches()

    tasks = min(len(names), spark.sparkContext.defaultParallelism)
    return map_batches(spark.range(len(names), numPartitions=tasks), read, schema)
