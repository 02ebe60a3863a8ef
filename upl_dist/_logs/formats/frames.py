"""Tables that a Python program holds: pandas frames, Arrow's streams and sparse matrices."""

import dataclasses
import logging
import sys
from functools import cached_property
from typing import Any

import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._config.input import EVENT_RULES, InputSettings
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.deciding import Sample
from upl_dist._logs.columns.matching import Matcher, RunIds
from upl_dist._logs.columns.outcomes import find_other_flags
from upl_dist._logs.formats.streams import is_stream, read_tables
from upl_dist._logs.tally import Tally, quote

log = logging.getLogger(__name__)

_SAMPLED = 20_000


def _is_a(value: object, module: str, kind: str) -> bool:
    """Nobody holds an object of a library that has not been imported."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_table(value: object) -> bool:
    return _is_held(value) or is_stream(value)


def _is_held(value: object) -> bool:
    return _is_a(value, "pandas", "DataFrame") or isinstance(value, pa.Table | pa.RecordBatch)


def is_only_a_stream(value: object) -> bool:
    return is_stream(value) and not _is_held(value)


def is_sparse(value: object) -> bool:
    return any(_is_a(value, "scipy.sparse", kind) for kind in ("spmatrix", "sparray"))


class Columns:
    """A table's columns by position, converted to Arrow only as they are needed."""

    def __init__(self, table: Any) -> None:
        self.label = "the table"
        if is_sparse(table):
            table, self.label = _extract_coordinates(table), "the matrix"
        elif not _is_a(table, "pandas", "DataFrame"):
            table = pa.concat_tables(read_tables(table))
        else:
            named = [name for name in table.index.names if name and name not in table.columns]
            table, self.label = table.reset_index(named) if named else table, "the DataFrame"
        self._table, self.rows = table, len(table)
        self.names = (
            table.column_names if isinstance(table, pa.Table) else list(map(str, table.columns))
        )

    def get(self, place: int, rows: slice = slice(None)) -> pa.Array:
        if isinstance(self._table, pa.Table):
            return self._table.column(place)[rows].combine_chunks()
        return _from_pandas(self._table.iloc[rows, place])

    def unnamed_index(self) -> pa.Array | None:
        """A DataFrame's, unless it only numbers the rows."""
        index = getattr(self._table, "index", None)
        if index is None or _is_a(index, "pandas", "RangeIndex"):
            return None
        return _from_pandas(index.to_series())

    @cached_property
    def sample(self) -> Sample:
        if naming.are_placeholders(self.names) and len(self.names) > 8:
            raise UplError(
                f"{self.label} looks like a matrix of users by items. Give it as a SciPy sparse "
                "matrix, or name its user and item columns."
            )
        first, last = slice(_SAMPLED), slice(max(0, self.rows - _SAMPLED), None)
        return Sample(self.label, self.names, self._rows(first), lambda: self._rows(last))

    def _rows(self, rows: slice) -> list[pa.Array]:
        return [self.get(place, rows) for place in range(len(self.names))]

    def _names_of(self, training: InputSettings) -> dict[str, Any]:
        keys = "user", "item", "value", "event", "weight_column"
        given = {key: getattr(training, key) for key in keys}
        return {
            k: v
            for k, v in given.items()
            if isinstance(v, str) and naming.find_named(v, self.names)
        }

    def find_ids(self, role: str, run: RunIds) -> int:
        """The column to take for a list of users or of items."""
        if len(self.names) == 1:
            return 0
        matcher = Matcher(self.sample, run)
        usual = [*matcher.list_usual(role), naming.find_named("id", self.names)]
        found = matcher.choose(role, usual, trusted_from=0.5 if role == "item" else 0)
        if found is None:
            raise UplError(
                f"Cannot tell which column of {self.label} is the {role}. Pass that column alone. "
                + naming.describe_names(self.names)
            )
        return found

    def read_filter_rows(self, run: RunIds, purpose: str) -> pa.Table | None:
        """The user and item of each row of an allow or deny list, if it has a user column."""
        matcher = Matcher(self.sample, run)
        if naming.has_user(self.names, run.columns.get("user")):
            places = matcher.choose_both({})
        else:
            item = self.find_ids("item", run)
            if (user := matcher.find_unnamed_users(item, purpose)) is None:
                return None
            places = {"user": user, "item": item}
        settings = InputSettings.model_validate({role: n + 1 for role, n in places.items()})
        rule = self.sample.decide(settings, False, checks_values=False)
        columns, tally = {role: self.get(n) for role, n in rule.places.items()}, Tally(0, self.rows)
        rows = dataclasses.replace(rule, needs_item=False).apply(columns, self.label, tally)
        if lost := tally.dropped["no_user"]:
            log.warning("%s rows of %s have no user, and are left out.", f"{lost:,}", self.label)
        return rows

    def read_rows(self, training: InputSettings, run: RunIds) -> pa.Table:
        """Read as a side file is: by the run's names and click rule, where it has those columns."""
        given = self._names_of(training)
        if any(map(naming.normalise, self.names)) and not naming.are_placeholders(self.names):
            given |= {r: n + 1 for r, n in Matcher(self.sample, run).choose_both({}).items()}
        for role, keys in (("value", ["min_value"]), ("event", EVENT_RULES)):
            if role in given or naming.find_candidates(role, self.names):
                given |= {key: getattr(training, key) for key in keys}
        if isinstance(training.time, str) and naming.find_named(training.time, self.names):
            given |= {"time": training.time, "time_format": training.time_format}
        rule, tally = (
            self.sample.decide(
                InputSettings(**given), training.history_needs_time, checks_values=False
            ),
            Tally(0, self.rows),
        )
        rule = self.sample.add_own_outcomes(rule)
        for place in find_other_flags(self.names, self._rows(slice(_SAMPLED)), rule.places)[:1]:
            log.warning(
                "Every row of %s is taken as a click. If %s says which are, rename it to click.",
                *(self.label, quote(self.names[place])),
            )
        rows = rule.apply({r: self.get(n) for r, n in rule.places.items()}, self.label, tally)
        tally.check()
        return rows


def _from_pandas(series: Any) -> pa.Array:
    try:
        column = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # Such as numbers among text.
        column = pa.array(series.astype(object).map(_as_text, na_action="ignore"), from_pandas=True)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _extract_coordinates(matrix: Any) -> pa.Table:
    if matrix.ndim != 2:
        raise UplError("A sparse matrix must have a row for each user and a column for each item.")
    cells = matrix.tocoo(copy=True)
    cells.sum_duplicates()
    cells.eliminate_zeros()
    return pa.table({"user": cells.row, "item": cells.col, "value": cells.data.astype(float)})


def _as_text(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
