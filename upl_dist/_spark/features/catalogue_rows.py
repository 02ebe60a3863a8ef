"""Opens whatever was given as a catalogue, and runs its reader in Spark's tasks."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import xxhash
from pyspark.sql import DataFrame, SparkSession

from upl_dist._base.errors import UplError, describe_value
from upl_dist._config import Config
from upl_dist._config.features import IN_MEMORY, FeatureSettings, Held
from upl_dist._features.columns import find_overruled
from upl_dist._logs import Tally
from upl_dist._logs.catalogue import Catalogue, Layout, Rows, frame_as_parquet, open_catalogue
from upl_dist._logs.columns.matching import RunIds
from upl_dist._logs.files import fingerprint
from upl_dist._logs.finding import is_path
from upl_dist._logs.formats.frames import is_table
from upl_dist._logs.formats.item_rows import make_distinct_names
from upl_dist._logs.formats.structured import flatten_table
from upl_dist._spark.prepare.reading import distribute_pieces
from upl_dist._spark.prepare.sources import open_catalog_table
from upl_dist._spark.prepare.stage import fingerprint_frame
from upl_dist._spark.session.arrow import Batches, collect
from upl_dist._store.folder import Folder

Parse = Callable[[Batches, Tally], Iterator[Rows]]

_COPY = "catalogue.parquet"


class CatalogueSource:
    """What is wrong with its location or its first rows is found before any work."""

    def __init__(self, config: Config, spark: Callable[[], SparkSession]) -> None:
        self._settings = config.features
        self._opened: Catalogue | DataFrame | pa.Buffer
        self.fingerprint: Any
        self.size = math.inf
        """In bytes, if that is known."""
        given: Any = config.features.items
        if isinstance(given, Held):
            given = given.table
        elif given == IN_MEMORY:
            raise UplError("The run's catalogue was a table in memory. Give features.items again.")
        elif config.features.format == "table" and not is_path(given):
            given = open_catalog_table(spark(), given, "features.format")
        if hasattr(type(given), "sparkSession"):
            self._opened, self.fingerprint = given, fingerprint_frame(given)
        elif is_table(given):
            self._opened = frame_as_parquet(given)
            self.fingerprint = xxhash.xxh3_128_hexdigest(self._opened)
        elif isinstance(given, str):
            self._opened = open_catalogue(given, self._settings, RunIds(config.input.id_columns))
            self.fingerprint = fingerprint(self._opened.files)
            self.size = sum(file.size for file in self._opened.files)
            find_overruled(self._opened.layout, self._settings)
        else:
            raise UplError(
                "features.items must be a path, a pandas or Spark DataFrame or an Arrow table, "
                f"not {describe_value(given)}."
            )

    @contextlib.contextmanager
    def reader(
        self, spark: SparkSession, run: Folder, ids: RunIds
    ) -> Iterator[tuple[Layout, DataFrame, Parse]]:
        """The catalogue's layout, and a frame whose batches a function turns into its rows."""
        opened = self._opened
        if isinstance(opened, Catalogue):
            opened = open_catalogue(str(self._settings.items), self._settings, ids)
            yield opened.layout, *distribute_pieces(spark, opened.files, opened.read)
        elif isinstance(opened, pa.Buffer):
            try:
                run.write(_COPY, opened, durable=False)
                settings = FeatureSettings(items=run.child(_COPY), id=self._settings.id)
                copy = open_catalogue(run.child(_COPY), settings, ids, "the catalogue")
                yield copy.layout, *distribute_pieces(spark, copy.files, copy.read)
            finally:
                run.remove(_COPY)
        else:
            yield self._from_frame(opened, ids)

    def _from_frame(self, frame: DataFrame, ids: RunIds) -> tuple[Layout, DataFrame, Parse]:
        from pyspark.ml.functions import vector_to_array

        names = make_distinct_names(frame.columns)
        # Columns go by position, as a name may hold dots or appear twice.
        frame = frame.toDF(*(f"c{place}" for place in range(len(names))))
        vectors = [name for name, kind in frame.dtypes if kind == "vector"]
        frame = frame.withColumns({name: vector_to_array(frame[name]) for name in vectors})
        head = [column.combine_chunks() for column in collect(frame.limit(2000)).columns]
        layout = Layout.of("the catalogue", flatten_table(names, head), self._settings.id, ids)

        def parse(batches: Batches, tally: Tally) -> Iterator[Rows]:
            for batch in batches:
                tally.read += len(batch)
                yield layout.rows(flatten_table(names, batch.columns), tally)

        return layout, frame, parse
