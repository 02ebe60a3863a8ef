"""Runs the log reader in Spark's tasks, on files or on a DataFrame."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import pyarrow as pa
from pyspark import AccumulatorParam, TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from upl_dist._config.input import InputSettings
from upl_dist._data.interactions import select_columns
from upl_dist._logs import Log, Tally
from upl_dist._logs.columns import announcing
from upl_dist._logs.columns.deciding import Sample
from upl_dist._logs.columns.rule import Rule, select_clicks_and_returns
from upl_dist._logs.files import PIECE_BYTES, Cut, File, cut_into_pieces
from upl_dist._logs.suspects import note_ids
from upl_dist._spark.session.arrow import Batches, collect, map_batches

T = TypeVar("T")

_Parse = Callable[[Batches, Tally], Iterator[pa.Table]]
_FRAME = "the DataFrame"


class _ByTask(AccumulatorParam[dict[int, Tally]]):
    """A task that runs again replaces its own counts instead of adding to them."""

    def zero(self, value: dict[int, Tally]) -> dict[int, Tally]:
        return {}

    def addInPlace(self, value1: dict[int, Tally], value2: dict[int, Tally]) -> dict[int, Tally]:
        value1.update(value2)
        return value1


def read_clicks(
    spark: SparkSession,
    source: Log | DataFrame,
    settings: InputSettings,
    needs_time: bool | None = False,
) -> tuple[DataFrame, Callable[[], Tally], Rule]:
    """The clicks and returns, a way to get their tally afterwards, and their rule."""
    if isinstance(source, Log):
        (frame, parse), rule = distribute_pieces(spark, source.files, source.read), source.rule
    else:
        frame, parse, rule = _from_frame(source, settings, needs_time)

    def clicks(batches: Batches, tally: Tally) -> Batches:
        for table in parse(batches, tally):
            note_ids(table.filter(table["click"]), tally)
            yield from select_clicks_and_returns(table).to_batches()

    optional = (f"{column.name} {column.sql_type}" for column in select_columns(rule.columns))
    schema = ", ".join(["user string", "item string", *optional])
    return *map_with_tally(frame, clicks, schema, settings.max_bad_rows), rule


def map_with_tally(
    frame: DataFrame, read: Callable[[Batches, Tally], Batches], schema: str, max_bad_rows: float
) -> tuple[DataFrame, Callable[[], Tally]]:
    """What `read` makes of the frame, and a way to get its tasks' tally afterwards."""
    tallies = frame.sparkSession.sparkContext.accumulator({}, _ByTask())

    def count_and_read(batches: Batches) -> Batches:
        tally, task = Tally(), TaskContext.get()
        yield from read(batches, tally)
        tallies.add({task.partitionId() if task else 0: tally})

    def total() -> Tally:
        tally = Tally(max_bad_rows)
        for _, part in sorted(tallies.value.items()):
            tally.add(part)
        return tally

    return map_batches(frame, count_and_read, schema), total


def distribute_pieces(
    spark: SparkSession, files: list[File], read: Callable[[File, Cut, Tally], Iterator[T]]
) -> tuple[DataFrame, Callable[[Batches, Tally], Iterator[T]]]:
    """A frame that numbers the files' pieces, and what reads those of some of its batches."""
    pieces = cut_into_pieces(files)
    by_size = math.ceil(sum(file.size for file in files) / PIECE_BYTES)
    tasks = min(len(pieces), max(by_size, spark.sparkContext.defaultParallelism))

    def parse(numbers: Batches, tally: Tally) -> Iterator[T]:
        for batch in numbers:
            for number in batch[0].to_pylist():
                file, cut = pieces[number]
                yield from read(file, cut, tally)

    return spark.range(len(pieces), numPartitions=tasks), parse


def _from_frame(
    frame: DataFrame, settings: InputSettings, needs_time: bool | None
) -> tuple[DataFrame, _Parse, Rule]:
    names = frame.columns
    # Columns go by position from here, as a name may hold dots or appear twice.
    frame = frame.toDF(*(f"c{place}" for place in range(len(names))))

    def head(rows: DataFrame) -> list[pa.Array]:
        return [column.combine_chunks() for column in collect(rows.limit(2000)).columns]

    sample = Sample(_FRAME, names, head(frame), lambda: head(frame.orderBy(F.rand(0))))
    rule = sample.decide(settings, needs_time)
    announcing.announce(sample, rule, "a Spark table")
    announcing.warn_of_non_clicks(sample, rule)

    def parse(batches: Batches, tally: Tally) -> Iterator[pa.Table]:
        for batch in batches:
            tally.read += len(batch)
            yield rule.apply({role: batch[role] for role in rule.places}, _FRAME, tally)

    chosen = (frame[place].alias(role) for role, place in rule.places.items())
    return frame.select(*chosen), parse, rule
