"""The features stage: a catalogue becomes sparse rows of features, and text to show.

The driver sees a sample of the rows, each item's id and each feature's count.
"""

import contextlib
import json
import logging
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from upl_dist._base.errors import UplError
from upl_dist._config.features import FeatureSettings
from upl_dist._features import columns as deciding
from upl_dist._features.encoder import MOST_FEATURES, Encoder
from upl_dist._features.packing import PACKED, pack, unpack_text, unpack_tokens
from upl_dist._features.survey import from_bytes, sample_items, to_bytes
from upl_dist._features.tokens import Column, list_shown_names
from upl_dist._logs import Tally
from upl_dist._logs.catalogue import Layout, Rows, check_rows
from upl_dist._logs.columns.advice import suggest_column
from upl_dist._logs.columns.matching import RunIds
from upl_dist._logs.tally import quote
from upl_dist._method.biases import format_seconds
from upl_dist._spark.features.catalogue_rows import CatalogueSource, Parse
from upl_dist._spark.prepare.reading import map_with_tally
from upl_dist._spark.session.arrow import Batches, collect, distribute, map_batches, split_by_key
from upl_dist._store import catalogue as files
from upl_dist._store.arrays import as_one_chunk, encode_arrow, encode_parquet, to_numpy
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._store.summaries import FeaturesSummary

log = logging.getLogger(__name__)

_FEWEST_IN_COMMON = 10


def encode(
    spark: SparkSession, source: CatalogueSource, run: Run, settings: FeatureSettings, plan: Plan
) -> None:
    started, prepared = time.monotonic(), Prepared(run)
    logged = prepared.read_item_ids()
    ids = RunIds.of_items(prepared.manifest.summary.id_columns, logged)
    with source.reader(spark, run, ids) as (layout, frame, parse), contextlib.ExitStack() as stack:
        given = deciding.find_overruled(layout, settings)
        sample = _survey(layout, frame, parse)
        if settings.id is None:
            _check_other_columns(layout, sample, ids)
        columns = deciding.decide(sample, given)
        _announce(layout, columns)

        def packed(batches: Batches, tally: Tally) -> Batches:
            return (pack(columns, rows, tally) for rows in parse(batches, tally))

        rows, tally = map_with_tally(frame, packed, PACKED, settings.max_bad_rows)
        stack.callback(rows.persist().unpersist)
        listed = collect(rows.groupBy("id").count())
        check_rows(tally(), layout.source)
        _warn_of_repeats(listed, layout)
        known = pc.is_in(listed["id"], logged)
        new = as_one_chunk(listed["id"].filter(pc.invert(known))).sort()
        matched = len(listed) - len(new)
        _check_overlap(matched, logged, new, layout)
        spans = files.split_into_shards(len(logged), len(new))
        shards = _assign_shards(rows, pa.concat_arrays([logged, new]), spans)
        stack.callback(shards.persist().unpersist)
        encoder = Encoder(id=layout.id, names=layout.names, columns=columns, keys=[], idf=[])
        encoder = _add_vocabulary(encoder, shards, len(logged), len(listed))

        # Nothing of an earlier stage is touched until this catalogue has proved good.
        run.withdraw("features", files.FOLDER)
        stamps = _write_shards(shards, encoder, run)
    stamps |= _write(run, files.ENCODER, encoder.model_dump_json().encode())
    stamps |= _write(run, files.NEW_IDS, encode_arrow({"id": new}))
    summary = FeaturesSummary(
        logged=len(logged),
        matched=matched,
        new=len(new),
        features=len(encoder.keys),
        entries=sum(stamp.get("entries", 0) for stamp in stamps.values()),
        columns={column.name: deciding.describe_columns(column) for column in columns},
        shown=list_shown_names(columns),
        title=deciding.find_title(columns, sample),
    )
    seconds = run.publish(plan, stamps, summary, started).seconds
    log.info(
        "features: %s features for %s of the log's %s items and %s new ones, in %s.",
        *(f"{n:,}" for n in (summary.features, matched, len(logged), len(new))),
        format_seconds(seconds),
    )


def _survey(layout: Layout, frame: DataFrame, parse: Parse) -> Rows:
    def sample_rows(batches: Iterable[Rows]) -> bytes:
        return bytes(to_bytes(rows)) if (rows := sample_items(batches)) else b""

    def sample_task(batches: Batches) -> Batches:
        yield pa.RecordBatch.from_pydict({"rows": [sample_rows(parse(batches, Tally()))]})

    def both(*parts: bytes) -> bytes:
        return sample_rows(map(from_bytes, filter(None, parts)))

    samples = map_batches(frame, sample_task, "rows binary").rdd.map(lambda row: bytes(row[0]))
    if not (found := samples.treeAggregate(b"", both, both)):
        raise UplError(
            f"No row of {layout.source} has an id in {quote(layout.id)}. Set features.id."
        )
    return from_bytes(found)


def _announce(layout: Layout, columns: list[Column]) -> None:
    log.info("Reading %s: item = %s.", layout.source, quote(layout.id))
    for column in columns:
        log.info("  %s is %s.", quote(column.name), deciding.describe_columns(column))
    log.info(
        "  If wrong, name a column in features.categories, .tags, .numbers, .text, .embeddings "
        "or .ignore."
    )


def _warn_of_repeats(listed: pa.Table, layout: Layout) -> None:
    if len(repeated := listed["id"].filter(pc.greater(listed["count"], 1))):
        log.warning(
            "%s items, such as %s, have several rows in %s. Each gets the features of them all.",
            *(f"{len(repeated):,}", quote(pc.min(repeated).as_py()), layout.source),
        )


def _check_other_columns(layout: Layout, sample: Rows, ids: RunIds) -> None:
    """The first rows or a name chose the item column. This sample is of all the rows."""

    def count_known(column: pa.Array) -> int:
        return int(ids.are_known("item", column.drop_null().unique().to_pylist()).sum())

    known, by_name = count_known(sample.ids), {n: count_known(c) for n, c in sample.cells.items()}
    other = max(by_name, key=by_name.__getitem__, default=None)
    if other is None or by_name[other] <= known:
        return
    chosen, better = (
        suggest_column("id", layout.names, layout.names.index(name), "features")
        for name in (layout.id, other)
    )
    doubt = (
        f"Of {len(sample.ids):,} rows of {layout.source}, {by_name[other]:,} have an item of the "
        f"log in {quote(other)}, and {known:,} in {quote(layout.id)}"
    )
    if 2 * known < by_name[other]:
        raise UplError(f"{doubt}. Set {better} or {chosen} to choose.")
    log.warning("%s, which is taken for the item. If that is wrong, set %s.", doubt, better)


def _check_overlap(matched: int, logged: pa.Array, new: pa.Array, layout: Layout) -> None:
    theirs, ours = new[:3].to_pylist(), logged[:3].to_pylist()
    if matched >= min(_FEWEST_IN_COMMON, len(logged) / 2):
        if matched < len(logged) / 2:
            log.warning(
                "The catalogue has only %s of the log's %s items, and the others learn from clicks "
                "alone. Its other ids look like %s, and the log's like %s.",
                *(f"{matched:,}", f"{len(logged):,}", quote(theirs), quote(ours)),
            )
        return
    raise UplError(
        f"Only {matched} ids in {quote(layout.id)} of {layout.source} are in the log, too few to "
        f"learn from. They look like {quote(theirs)}, and the log's like {quote(ours)}. "
        "Spell them alike, or set features.id to the right column."
    )


def _assign_shards(rows: DataFrame, ids: pa.Array, spans: list[range]) -> DataFrame:
    """Every item has a row here, even one that the catalogue lacks."""
    spark, shard = rows.sparkSession, np.repeat(np.arange(len(spans)), list(map(len, spans)))
    index = {"shard": shard.astype(np.int32), "i": np.arange(len(ids)), "id": ids}
    indexed = distribute(spark, pa.table(index)).join(rows, "id", "left")
    tasks = min(len(spans), max(spark.sparkContext.defaultParallelism, len(spans) // 4))
    ordered = indexed.select("shard", "i", "keys", "values", "text").repartition(tasks, "shard")
    return ordered.sortWithinPartitions("shard")


def _add_vocabulary(encoder: Encoder, shards: DataFrame, logged: int, items: int) -> Encoder:
    """A feature is a token of two items or more, of which the log has at least one."""

    def count(batches: Batches) -> Batches:
        for shard in split_by_key(batches):
            index = to_numpy(shard["i"])
            keys, counts = np.unique(unpack_tokens(shard, index).key, return_counts=True)
            in_log = counts * (index[0] < logged)
            yield pa.RecordBatch.from_pydict({"key": keys, "items": counts, "logged": in_log})

    by_key = map_batches(shards, count, "key long, items long, logged long").groupBy("key")
    sums = by_key.agg(*(F.sum(name).alias(name) for name in ("items", "logged")))
    useful = sums.where("items > 1 and logged > 0").orderBy(F.desc("logged"), "key")
    found = collect(useful.limit(MOST_FEATURES))
    if not len(found):
        raise UplError(
            "No two items of the catalogue share a feature, so there is nothing to learn from. "
            "Give it categories, tags, numbers, text or embeddings."
        )
    if len(found) == MOST_FEATURES:
        log.info("features: only the %s commonest are kept.", f"{MOST_FEATURES:,}")
    return encoder.weighted(to_numpy(found["key"]), to_numpy(found["items"]), items)


def _write(run: Run, name: str, data: bytes | pa.Buffer, **more: int) -> dict[str, Any]:
    return {f"{files.FOLDER}/{name}": {**run.write(f"{files.FOLDER}/{name}", data), **more}}


def _write_shards(shards: DataFrame, encoder: Encoder, run: Run) -> dict[str, Any]:
    def write(batches: Batches) -> Iterator[pa.RecordBatch]:
        for shard in split_by_key(batches):
            number, row = shard["shard"][0].as_py(), to_numpy(shard["i"])
            row = row - row.min()
            matrix = encoder.matrix(unpack_tokens(shard, row), int(row.max()) + 1)
            data = files.encode_matrix(matrix)
            stamps = _write(run, files.name_features_file(number), data, entries=matrix.nnz)
            if shown := unpack_text(shard, row, list_shown_names(encoder.columns)):
                stamps |= _write(run, files.name_text_file(number), encode_parquet(shown))
            yield pa.RecordBatch.from_pydict({"files": [json.dumps(stamps)]})

    written = (json.loads(row[0]) for row in map_batches(shards, write, "files string").collect())
    return {name: stamp for task_files in written for name, stamp in task_files.items()}
