"""Keeps the text with which a log describes its items, to show beside their ids."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from upl_dist._base.errors import UplError
from upl_dist._features.packing import pack_text, unpack_text
from upl_dist._logs import Log, Tally
from upl_dist._logs.columns.cells import cells_as_text
from upl_dist._logs.columns.rule import Rule
from upl_dist._logs.columns.values import as_ids
from upl_dist._logs.files import Cut, File
from upl_dist._spark.prepare.reading import distribute_pieces
from upl_dist._spark.session.arrow import Batches, map_batches, split_by_key
from upl_dist._store.arrays import encode_parquet, to_numpy
from upl_dist._store.catalogue import ITEMS_A_SHARD, TITLES_FOLDER, name_titles_file
from upl_dist._store.run import Run

_COUNTED = "item string, text string, rows long"


def write_titles(
    source: Log | DataFrame, rule: Rule, indices: DataFrame, run: Run
) -> dict[str, Any]:
    """Each item gets its commonest text. It takes a second pass, which no other log pays for."""
    totals = (
        _count_texts(source, rule, indices).groupBy("item", "text").agg(F.sum("rows").alias("n"))
    )
    commonest = totals.groupBy("item").agg(F.max(F.struct("n", "text"))["text"].alias("text"))
    shard = (F.col("i") / ITEMS_A_SHARD).cast("int").alias("shard")
    rows = indices.join(commonest, "item", "left").select(shard, "i", "text")
    names = list(rule.descriptions)

    def write(batches: Batches) -> Batches:
        for items in split_by_key(batches):
            name = f"{TITLES_FOLDER}/{name_titles_file(items['shard'][0].as_py())}"
            stamp = run.write(name, encode_parquet(unpack_text(items, to_numpy(items["i"]), names)))
            yield pa.RecordBatch.from_pydict({"files": [json.dumps([name, stamp])]})

    written = map_batches(
        rows.repartition("shard").sortWithinPartitions("shard"), write, "files string"
    )
    return dict(json.loads(row[0]) for row in written.collect())


def _count_texts(source: Log | DataFrame, rule: Rule, indices: DataFrame) -> DataFrame:
    places = [rule.places["item"], *rule.descriptions.values()]
    if not isinstance(source, Log):
        frame = source.toDF(*(f"c{place}" for place in range(len(source.columns))))
        chosen = frame.select(*(frame[place] for place in places))
        return map_batches(chosen, lambda batches: (_count(b.columns) for b in batches), _COUNTED)

    def read(file: File, cut: Cut, tally: Tally) -> Iterator[pa.RecordBatch]:
        with contextlib.suppress(UplError):  # A part without the columns has no titles.
            yield from map(_count, source.read_columns(places, file, cut))

    pieces, parse = distribute_pieces(indices.sparkSession, source.files, read)
    return map_batches(pieces, lambda batches: parse(batches, Tally()), _COUNTED)


def _count(columns: Sequence[pa.Array]) -> pa.RecordBatch:
    items, *cells = columns
    is_filled = np.any([to_numpy(cells_as_text(column).is_valid()) for column in cells], axis=0)
    table = pa.table({"item": as_ids(items, "the log"), "text": pack_text(cells)}).filter(is_filled)
    counted = table.group_by(["item", "text"]).aggregate([([], "count_all")])
    arrays = [counted[name].combine_chunks() for name in ("item", "text", "count_all")]
    return pa.RecordBatch.from_arrays(arrays, ["item", "text", "rows"])
