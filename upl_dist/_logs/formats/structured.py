"""The formats that store typed columns: Parquet and ORC."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from upl_dist._base.errors import UplError
from upl_dist._logs.columns.lists import count_elements, is_list
from upl_dist._logs.files import Cut, File, TableView, list_leaves, read_field_id
from upl_dist._logs.tally import Tally
from upl_dist._logs.warehouses.refusing import USE_THE_CATALOG

_Path = tuple[str, ...]


def _name_path(fields: Iterable[pa.Field]) -> _Path:
    return tuple(field.name for field in fields)


def _descend(column: pa.Array, path: _Path) -> pa.Array:
    if not path:
        return column
    if not is_list(column.type):
        return _descend(pc.struct_field(column, [path[0]]), path[1:])
    offsets = np.concatenate([[0], np.cumsum(count_elements(column))])
    return pa.LargeListArray.from_arrays(offsets, _descend(column.flatten(), path))


def flatten_table(names: Sequence[str], columns: Sequence[pa.Array]) -> dict[str, pa.Array]:
    """The columns as a file of them would be read."""
    return {
        ".".join(path): _descend(column, path[1:])
        for name, column in zip(names, columns, strict=True)
        for path in map(_name_path, list_leaves([pa.field(name, column.type)]))
    }


def _locate_view(file: File, view: TableView, schema: pa.Schema) -> dict[str, _Path]:
    """The path of each of the table's columns in this file. It is empty for one that it lacks."""
    leaves = list(list_leaves(schema))
    by_id = {read_field_id(fields[-1]): _name_path(fields) for fields in leaves}
    by_id.pop(None, None)
    if view.needs_field_ids and not by_id:
        raise UplError(f"{file} has no field ids to match its table's by. {USE_THE_CATALOG}")
    by_name = {_name_path(fields): _name_path(fields) for fields in leaves}
    in_any_case = {tuple(map(str.lower, path)): path for path in by_name}
    found = {}
    for name, path, field_id in view.columns:
        stored = by_name.get(path) or in_any_case.get(tuple(map(str.lower, path)))
        stored = by_id.get(field_id) if by_id and field_id is not None else stored
        if stored or name not in file.partitions:
            found[name] = stored or ()
    return found


class _Columnar(ABC):
    def __init__(self, file: File, schema: pa.Schema) -> None:
        self._file, self._paths = file, list(map(_name_path, list_leaves(schema)))
        self.names, self._stored = [".".join(path) for path in self._paths], set(self._paths)
        if file.view:
            found = _locate_view(file, file.view, schema)
            self.names, self._paths = list(found), list(found.values())

    def read(self, wanted: Sequence[int], cut: Cut, tally: Tally) -> Iterator[list[pa.Array]]:
        paths = [self._paths[place] for place in wanted]
        with self._file.open() as source:
            stored = [path for path in paths if path in self._stored] or sorted(self._stored)[:1]
            for batch in self._batches(source, list({path[0]: None for path in stored}), cut):
                tally.read += len(batch)
                blank = pa.nulls(len(batch), pa.string())  # A table may gain columns.
                yield [_descend(batch[p[0]], p[1:]) if p in stored else blank for p in paths]

    @abstractmethod
    def _batches(self, source: Any, names: list[str], cut: Cut) -> Iterator[pa.RecordBatch]: ...


class Parquet(_Columnar):
    def __init__(self, file: File) -> None:
        with file.open() as source:
            super().__init__(file, pq.ParquetFile(source).schema_arrow)

    def __str__(self) -> str:
        return "Parquet"

    def _batches(self, source: Any, names: list[str], cut: Cut) -> Iterator[pa.RecordBatch]:
        parquet = pq.ParquetFile(source, buffer_size=2**20, pre_buffer=False)
        groups, view, kept = cut.span(parquet.num_row_groups), self._file.view, None
        if view and view.deleted:
            before = sum(parquet.metadata.row_group(n).num_rows for n in range(groups.start))
            kept = view.kept(parquet.metadata.num_rows)[before:]
        for group in groups:
            for batch in parquet.iter_batches(32_768, [group], names, use_threads=False):
                if kept is not None:
                    batch, kept = batch.filter(kept[: len(batch)]), kept[len(batch) :]
                yield batch


class Orc(_Columnar):
    def __init__(self, file: File) -> None:
        from pyarrow import orc

        self._open = orc.ORCFile
        with file.open() as source:
            super().__init__(file, self._open(source).schema)

    def __str__(self) -> str:
        return "ORC"

    def _batches(self, source: Any, names: list[str], cut: Cut) -> Iterator[pa.RecordBatch]:
        orc = self._open(source)
        return (orc.read_stripe(stripe, names) for stripe in cut.span(orc.nstripes))
