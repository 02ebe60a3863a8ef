"""Opens whatever was given as a catalogue, and runs its reader in Spark's tasks."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import xxhash
from pyspark.sql import DataFrame, SparkSession

from upl_dist._config import Config
from upl_dist._config.features import IN_MEMORY, FeatureSettings, Held
from upl_dist._errors import UplError, described
from upl_dist._features.columns import overruled
from upl_dist._logs import Tally
from upl_dist._logs.catalogue import Catalogue, Layout, Rows, frame_as_parquet, open_catalogue
from upl_dist._logs.files import fingerprint
from upl_dist._logs.finding import is_path
from upl_dist._logs.formats.frames import is_table
from upl_dist._logs.formats.item_rows import distinct_names
from upl_dist._logs.formats.structured import flattened
from upl_dist._spark.arrow import Batches
from upl_dist._spark.prepare import content_fingerprint
from upl_dist._spark.reading import over_pieces
from upl_dist._spark.sources import catalog_table
from upl_dist._store.folder import Folder

Parse = Callable[[Batches, Tally], Iterator[Rows]]

_COPY = "catalogue.parquet"


class CatalogueSource:
    """What is wrong with its location or its first rows is found before any work."""

    def __init__(self, config: Config, spark: Callable[[], SparkSession]) -> None:
        self._settings, self._usual = config.features, [config.input.item]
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
            given = catalog_table(spark(), given, "features.format")
        if hasattr(type(given), "sparkSession"):
            self._opened, self.fingerprint = given, content_fingerprint(given)
        elif is_table(given):
            self._opened = frame_as_parquet(given)
            self.fingerprint = xxhash.xxh3_128_hexdigest(self._opened)
        elif isinstance(given, str):
            self._opened = open_catalogue(given, self._settings, self._usual)
            self.fingerprint = fingerprint(self._opened.files)
            self.size = sum(file.size for file in self._opened.files)
            overruled(self._opened.layout, self._settings)
        else:
            raise UplError(
                "features.items must be a path, a pandas or Spark DataFrame or an Arrow table, "
                f"not {described(given)}."
            )

    @contextlib.contextmanager
    def reader(self, spark: SparkSession, run: Folder) -> Iterator[tuple[Layout, DataFrame, Parse]]:
        """The catalogue's layout, and a frame whose batches a function turns into its rows."""
        opened = self._opened
        if isinstance(opened, Catalogue):
            yield opened.layout, *over_pieces(spark, opened.files, opened.read)
        elif isinstance(opened, pa.Buffer):
            try:
                run.write(_COPY, opened, durable=False)
                settings = FeatureSettings(items=run.child(_COPY), id=self._settings.id)
                copy = open_catalogue(run.child(_COPY), settings, self._usual, "the catalogue")
                yield copy.layout, *over_pieces(spark, copy.files, copy.read)
            finally:
                run.remove(_COPY)
        else:
            yield self._from_frame(opened)

    def _from_frame(self, frame: DataFrame) -> tuple[Layout, DataFrame, Parse]:
        from pyspark.ml.functions import vector_to_array
        from pyspark.sql.pandas.types import to_arrow_schema

        names = distinct_names(frame.columns)
        # Columns go by position, as a name may hold dots or appear twice.
        frame = frame.toDF(*(f"c{place}" for place in range(len(names))))
        vectors = [name for name, kind in frame.dtypes if kind == "vector"]
        frame = frame.withColumns({name: vector_to_array(frame[name]) for name in vectors})
        empty = [pa.array([], field.type) for field in to_arrow_schema(frame.schema)]
        leaves = list(flattened(names, empty))
        layout = Layout.of("the catalogue", leaves, self._settings.id, self._usual)

        def parse(batches: Batches, tally: Tally) -> Iterator[Rows]:
            for batch in batches:
                tally.read += len(batch)
                yield layout.rows(flattened(names, batch.columns), tally)

        return layout, frame, parse
