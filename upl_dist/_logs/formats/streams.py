"""Whatever has Arrow's stream interface, such as a Polars frame or a DuckDB relation."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from upl_dist._base.errors import UplError, describe_value
from upl_dist._logs.columns.lists import is_list


def is_stream(value: object) -> bool:
    """A single column may have the interface too, and Spark's DataFrame would be gathered by it."""
    kind = type(value)
    is_other = kind.__name__ in ("Series", "ChunkedArray") or hasattr(kind, "sparkSession")
    return hasattr(kind, "__arrow_c_stream__") and not is_other


def read_tables(stream: Any) -> Iterator[pa.Table]:
    """Its batches, in types that every function takes. The first has no rows."""
    try:
        reader = pa.RecordBatchReader.from_stream(stream)
        schema = pa.schema([(field.name, _simplify_type(field.type)) for field in reader.schema])
        yield pa.Table.from_batches([], schema)
        for batch in reader:
            columns = [
                _cast(column, kind)
                for column, kind in zip(batch.columns, schema.types, strict=True)
            ]
            yield pa.Table.from_arrays(columns, schema=schema)
    except (pa.ArrowException, OSError, TypeError) as error:
        raise UplError(f"Cannot read {describe_value(stream)} as a table: {error}") from None


def _simplify_type(kind: pa.DataType) -> pa.DataType:
    if "_view" not in str(kind):
        return kind
    if pa.types.is_dictionary(kind):
        return _simplify_type(kind.value_type)
    if is_list(kind):
        return pa.large_list(_simplify_type(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _simplify_type(field.type)) for field in kind])
    return {"string_view": pa.string(), "binary_view": pa.binary()}.get(str(kind), kind)


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == kind:
        return column
    if pa.types.is_dictionary(column.type):
        return _cast(column.dictionary, kind).take(column.indices)
    with contextlib.suppress(pa.ArrowNotImplementedError):  # Older Arrow cannot cast views.
        return column.cast(kind)
    return pa.array(column.to_pylist(), kind)
