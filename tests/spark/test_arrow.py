import numpy as np
import pyarrow as pa

from upl_dist._spark.session import arrow


def test_a_large_table_reaches_spark_whole_and_not_as_rows_in_the_drivers_heap(spark, monkeypatch):
    monkeypatch.setattr(arrow, "_MOST_ROWS_IN_PLAN", 100)
    table = pa.table({"item": [f"é{n}" for n in range(101)], "i": np.arange(101, dtype=np.int32)})
    frame = arrow.distribute(spark, table)
    assert not frame.isLocal()
    assert arrow.collect(frame).sort_by("i").to_pydict() == table.to_pydict()
