"""Tells from a sample of the catalogue what each column holds."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._config.features import OVERRULED, FeatureSettings, Kind
from upl_dist._features.tokens import Column, parse_embeddings, parse_numbers, space_words
from upl_dist._logs.catalogue import Layout, Rows, find_column
from upl_dist._logs.columns import naming
from upl_dist._logs.columns.cells import BRACKETED, MARK, split_elements
from upl_dist._logs.columns.descriptions import TITLES
from upl_dist._logs.columns.lists import HIVE_ELEMENTS
from upl_dist._logs.columns.times import AmbiguousDates, detect_format
from upl_dist._logs.tally import Tally, quote

_KNOTS, _FEW_VALUES = 16, 64
_COMPONENTS, _WIDEST = 128, 4096
_SPREAD_FROM = 8  # So many numbered columns of measurements are one embedding.
_LISTS = re.compile(r"(id|code|key)s$|categ|genre|author|tag(?!e)")
_CODES = re.compile(rf"{_LISTS.pattern}|(id|code|key|no)$|brand|type|class|group|depart")
_WITH_UNIT = r"^(?:(?P<code>[A-Z]{3}) )?-?[\d.,]+(?: (?P<unit>\pL{1,8}))?$"
_DATED = r"^.{0,30}(\d[-/.]\d\d?[-/.]\d\d|\pL{3}[-/., ]+(\d\d?,? )?\d{4})"
_FITTED_WITHIN, _USED_WITHIN = 5, 50  # Times the usual distance from the median embedding.
_SPOKEN: dict[Kind, str] = {
    "categories": "a category",
    "tags": "a list of tags",
    "numbers": "a number",
    "text": "free text",
    "embeddings": "an embedding",
    "ignore": "passed over",
}


def find_overruled(layout: Layout, settings: FeatureSettings) -> dict[str, Kind]:
    found: dict[str, Kind] = {}
    for key in OVERRULED:
        for given in getattr(settings, key) or ():
            name = find_column(key, given, layout.names, layout.source)
            if name == layout.id or found.setdefault(name, key) != key:
                other = f"features.{found[name]}" if name in found else "the item column"
                raise UplError(f"{quote(name)} is in features.{key}, and also {other}.")
    return found


def decide(sample: Rows, given: Mapping[str, Kind]) -> list[Column]:
    """The sample has one row for each of its items, and cells of text."""
    columns = [_decide_column(name, sample, given.get(name)) for name in sample.cells]
    return [_fit_column(column, sample) for column in _group_columns(columns, sample, given)]


def describe_columns(column: Column) -> str:
    detail = f" of {len(column.centre)} numbers" * bool(column.centre)
    return f"{_SPOKEN[column.kind]}{detail}" + f", as {column.why}" * bool(column.why)


def find_title(columns: list[Column], sample: Rows) -> str | None:
    """The column that tells people most about an item. Most items must have it, if any will do."""
    named = [c for word in TITLES for c in columns if naming.normalise(c.name).endswith(word)]
    by_kind = [c for kind in ("text", "categories", "tags") for c in columns if c.kind == kind]
    names = [column.name for column in named + by_kind if column.kind != "embeddings"]
    empty = {name: sample.cells[name].null_count / len(sample.ids) for name in names}
    return next((name for name in names if empty[name] <= min(empty.values()) + 0.1), None)


def _decide_column(name: str, sample: Rows, given: Kind | None) -> Column:
    cells = sample.cells[name].drop_null()
    separator = "," if _are_lists_of_codes(name, cells) else _find_separator(cells)
    if given == "numbers":
        return _find_spelling(name, cells) or Column(name=name, kind=given)
    if given:
        return Column(
            name=name, kind=given, separator=separator or _find_any_separator(cells, given)
        )
    distinct = len(cells.unique())
    if not distinct or (distinct == 1 and len(cells) == len(sample.ids)):
        why = "it is the same for every item" if distinct else "it is empty"
        return Column(name=name, kind="ignore", why=why)
    if separator:
        kind: Kind = "embeddings" if _are_vectors(cells, separator) else "tags"
        if kind == "tags" and _is_prose(split_elements(cells[:1000], separator)[1], 4):
            kind = "text"
        return Column(name=name, kind=kind, separator=separator)
    if _repeats_the_id(name, sample):
        return Column(name=name, kind="ignore", why="it only repeats the id")
    values, unreadable = parse_numbers(cells)
    if unreadable.mean() < 0.1 and not np.isnan(values).all():
        is_code = _CODES.search(naming.normalise(name)) and (np.nan_to_num(values) % 1 == 0).all()
        if not is_code:
            return Column(name=name, kind="numbers")
    elif spelled := _find_spelling(name, cells):
        return spelled
    if _combines_few_words(cells):
        return Column(name=name, kind="tags", separator=" ")
    if _count_words(cells) >= 3 or _is_prose(cells, 1.5):
        return Column(name=name, kind="text")
    if distinct == len(cells) > 20:
        return Column(name=name, kind="ignore", why="it is another id, which no two items share")
    return Column(name=name, kind="categories")


def _count_words(cells: pa.Array) -> float:
    words = pc.list_value_length(pc.utf8_split_whitespace(space_words(cells)))
    return float(pc.mean(words).as_py() or 0)


def _is_prose(texts: pa.Array, least_words: float) -> bool:
    """Whether they have several words, and seldom recur."""
    return _count_words(texts) >= least_words and len(texts.unique()) > len(texts) / 2


def _combines_few_words(cells: pa.Array) -> bool:
    """As tags between spaces do. Names such as New York have more words than there are names."""
    words = len(split_elements(cells, " ")[1].unique())
    return words <= _FEW_VALUES and 1.5 * words < len(cells.unique())


def _find_spelling(name: str, cells: pa.Array) -> Column | None:
    """If nearly all cells are numbers with one unit beside them, or dates of one spelling."""
    units = pc.extract_regex(cells, _WITH_UNIT).drop_null()
    candidates = []
    if len(units):
        counts = pc.value_counts(pc.binary_join_element_wise(*units.flatten(), ""))
        unit = counts.field("values")[int(np.argmax(counts.field("counts")))].as_py()
        candidates.append(Column(name=name, kind="numbers", unit=unit))
    if _measure_share(cells, _DATED) > 0.9:
        try:
            candidates.append(
                Column(name=name, kind="numbers", time_format=detect_format(cells, ""))
            )
        except AmbiguousDates:
            return Column(name=name, kind="ignore", why="its days and months could be swapped")
        except UplError:
            pass
    return next((c for c in candidates if c.read_numbers(cells)[1].mean() < 0.1), None)


def _measure_share(cells: pa.Array, pattern: str) -> float:
    return float(pc.mean(pc.match_substring_regex(cells, pattern).cast("int8")).as_py() or 0)


def _are_lists_of_codes(name: str, cells: pa.Array) -> bool:
    """39,43 might be a price, but not under a name for codes, or beside 12,54,60."""
    if not _measure_share(cells, ",") or _measure_share(cells, r"^\d+(,\d+)*$") < 0.9:
        return False
    no_number = _measure_share(cells, ",.*,") > _measure_share(cells, r"^\d{1,3}(,\d{3}){2,}$")
    return bool(no_number or _LISTS.search(naming.normalise(name)))


def _find_separator(cells: pa.Array) -> str | None:
    """What parts the elements, if the cells are lists."""
    if _measure_share(cells, MARK) > 0.1:
        return MARK
    if _measure_share(cells, HIVE_ELEMENTS):
        return HIVE_ELEMENTS
    if _measure_share(cells, BRACKETED) > 0.9:
        return _find_any_separator(cells, "embeddings")
    if not parse_numbers(cells[:1000])[1].any():  # 1,5 and 1.234,50 are no lists.
        return None
    for mark in "|;, ":
        if _measure_share(cells, re.escape(mark)) < (0.05 if mark in "|;" else 0.2):
            continue
        elements = split_elements(cells[:1000], mark)[1]
        if _are_vectors(cells, mark):
            return mark
        # Prose has commas too, and its clauses do not recur. Nor is 1,5 a list.
        recurs = len(elements.unique()) < len(elements) * (1 if mark == "|" else 0.5)
        if (
            mark != " "
            and recurs
            and _measure_share(cells, r"^-?\d+,\d+$") < 0.9 * _measure_share(cells, ",")
        ):
            return mark
        if mark in "|;" and recurs:
            return mark
    return None


def _find_any_separator(cells: pa.Array, kind: Kind) -> str:
    marks = "|;, " if kind == "embeddings" else "|;,/> "
    return next((mark for mark in marks if _measure_share(cells, re.escape(mark))), ",")


def _are_vectors(cells: pa.Array, separator: str) -> bool:
    """Lists of whole numbers are tags, unless they repeat one within a list."""
    row, elements = split_elements(cells[:50], separator)
    values, unreadable = parse_numbers(elements)
    if not len(row) or unreadable.mean() > 0.05 or len(row) < 1.9 * len(cells[:50]):
        return False
    repeats = len(set(zip(row.tolist(), values.tolist(), strict=True))) < 0.7 * len(row)
    return bool(repeats or np.mean(np.nan_to_num(values) % 1 != 0) > 0.3)


def _repeats_the_id(name: str, sample: Rows) -> bool:
    """As a copy, a link or a file name does, or a row number."""
    cells = sample.cells[name]
    pairs = [(i, c) for i, c in zip(sample.ids.to_pylist(), cells.to_pylist(), strict=True) if c]
    if len({cell for _, cell in pairs}) < len(pairs):
        return False
    digits = re.compile(r"[1-9]\d*")
    same = sum(
        cell == item_id
        or (" " not in cell and digits.findall(item_id) in (digits.findall(cell) or None,))
        for item_id, cell in pairs
    )
    return same > 0.9 * len(pairs) or naming.is_index(name) or name == "column 1"


def _group_columns(columns: list[Column], sample: Rows, given: Mapping[str, Kind]) -> list[Column]:
    families = defaultdict[str, list[str]](list)
    for column in columns:
        stem = re.fullmatch(r"(.*?)\d+", column.name)
        if stem and column.kind == "numbers" and column.name not in given:
            values = parse_numbers(sample.cells[column.name])[0]
            families[stem[1]] += [column.name] * bool((np.nan_to_num(values) % 1).any())
    for names in (family for family in families.values() if len(family) >= _SPREAD_FROM):
        columns = [column for column in columns if column.name not in names]
        columns.append(Column(name=f"{names[0]} to {names[-1]}", kind="embeddings", parts=names))
    return columns


def _fit_column(column: Column, sample: Rows) -> Column:
    if column.kind not in ("numbers", "embeddings"):
        return column
    if column.kind == "numbers":
        values = column.read_numbers(sample.cells[column.name])[0]
        values = values[np.isfinite(values)]
    else:
        values = parse_embeddings(column, sample, Tally())[1]
    if not len(values):
        raise UplError(
            f"{quote(column.name)} has no {column.kind} that can be read. Its cells look like "
            f"{quote(sample.cells[column.name].drop_null()[:2].to_pylist())}."
        )
    if column.kind == "numbers":
        knots = np.unique(values)
        if len(knots) > _FEW_VALUES:
            knots = np.unique(np.quantile(values, np.linspace(0, 1, _KNOTS), method="nearest"))
        return column.model_copy(update={"knots": knots.tolist()})
    if values.shape[1] > _WIDEST:
        raise UplError(f"{quote(column.name)} has embeddings of over {_WIDEST:,} numbers.")
    # One wild cell would otherwise shift the centre, and so make all other items alike.
    distances = np.linalg.norm(values - np.median(values, axis=0), axis=1)
    usual = float(np.median(distances[distances > 0])) if distances.any() else 0
    values = values[distances <= _FITTED_WITHIN * usual]
    centre = values.mean(axis=0, dtype=float)
    centred = values - centre
    spreads, axes = np.linalg.eigh(centred.T @ centred)
    axes = axes[:, spreads > 1e-10 * spreads[-1]][:, ::-1][:, :_COMPONENTS]
    fitted = {"centre": centre.tolist(), "axes": axes.round(6).tolist()}
    return column.model_copy(update={**fitted, "reach": _USED_WITHIN * usual})
