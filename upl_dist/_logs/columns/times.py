"""Reads times as milliseconds since 1970, in the spelling that a log's first rows show."""

import contextlib
import re
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.columns.values import as_numbers, as_text, is_absent
from upl_dist._logs.tally import quote
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy

EPOCH, ISO, DAYS = "epoch", "ISO8601", "days"
_ANY = "mixed"  # pandas' name for parsing each time on its own.
_MONTH_AND_YEAR = r"^(?=.*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))(?=.*\b(19|20)\d\d\b)"
_DAYS_TO_1970 = 25_569
_FIRST_DATE = 1e11
_COMPACT = r"(19|20)\d\d(0\d|1[0-2])[0-3]\d"


class AmbiguousDates(UplError):
    """Their days and months could be swapped."""


def detect_format(sample: pa.Array, source: object) -> str:
    if pa.types.is_temporal(sample.type):
        return ISO
    if pa.types.is_floating(sample.type):
        return EPOCH
    texts = pc.unique(as_text(sample, source))
    texts = texts.filter(~is_absent(texts))
    examples = texts.to_pylist()
    for pattern, spelling in ((_COMPACT, "%Y%m%d"), (_COMPACT + r"\d{6}", "%Y%m%d%H%M%S")):
        if examples and all(re.fullmatch(pattern, example) for example in examples):
            return spelling
    if examples and all(re.fullmatch(r"[34]\d{4}([.,]\d+)?", example) for example in examples):
        raise UplError(
            f"Times such as {examples[0]} in {source} may be a spreadsheet's days. "
            "Set input.time_format to days, or to epoch if they are seconds."
        )
    read = {
        spelling: as_times(texts, spelling, source)[0]
        for spelling in (EPOCH, ISO, *_list_guesses(examples[:3] + examples[-1:]))
    }
    counts = {spelling: np.count_nonzero(~np.isnan(times)) for spelling, times in read.items()}
    best, *alternatives = (
        spelling for spelling in read if counts[spelling] == max(counts.values())
    )
    if examples and not counts[best]:
        # With a month's name and a whole year, no order of the parts can be misread.
        is_plain = all(re.search(_MONTH_AND_YEAR, example, re.I) for example in examples[:100])
        if is_plain and not as_times(texts[:100], _ANY, source)[1].any():
            return _ANY
        raise UplError(
            f"Cannot tell how {quote(examples[0])} in {source} spells a time. Set "
            "input.time_format, such as %d/%m/%y %H:%M, or input.time to another column."
        )
    if alternatives and best not in (EPOCH, ISO):
        raise AmbiguousDates(
            f"Day and month could be swapped in dates such as {quote(examples[0])} in {source}. "
            f"Set input.time_format to {best!r} or {alternatives[0]!r}."
        )
    return best


def _list_guesses(examples: list[str]) -> list[str]:
    from pandas.tseries.api import guess_datetime_format

    guessed = set()
    for example in examples:
        # pandas reads AM and PM only at some hours, and takes them for fixed text at others.
        half = re.search(r"\s?[AP]M\b", example, re.I)
        rest = example[: half.start()] + example[half.end() :] if half else example
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.suppress(ValueError, ArithmeticError),
        ):
            spelling = guess_datetime_format(rest[:100])
            if spelling and half:
                spelling = re.sub(r"%H((:%M)?(:%S)?(\.%f)?)", rf"%I\1{half[0][:-2]}%p", spelling)
            guessed |= {spelling} - {None}
    swapped = {re.sub(r"^%([dm])(\W)%([dm])", r"%\3\2%\1", spelling) for spelling in guessed}
    # May is both a whole and a shortened name, so one spelling must not pass for two.
    return sorted(
        {spelling for spelling in guessed | swapped if "%b" in spelling} or guessed | swapped
    )


def as_times(column: pa.Array, spelling: str, source: object) -> tuple[Array, Array]:
    """The times, with NaN for none, and which of the NaNs stand for unreadable text."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        stamps = column.cast(pa.timestamp("ms", getattr(column.type, "tz", None)), safe=False)
        return as_numbers(stamps.cast(pa.int64()), None, source)
    if spelling == DAYS:
        days, unreadable = as_numbers(column, None, source)
        return np.round((days - _DAYS_TO_1970) * 86_400) * 1000, unreadable
    if spelling == EPOCH:
        numbers, unreadable = as_numbers(column, ".", source)
        # Seconds reach 1e11 in the year 5138, and milliseconds passed it in 1973.
        thousands = np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers), side="right")
        return np.floor(numbers * 1000 / 1000.0**thousands), unreadable
    import pandas as pd

    text = as_text(column, source)
    coded = pc.replace_substring_regex(text, " (UTC|GMT)$", "") if spelling == ISO else text
    coded = coded.fill_null("").dictionary_encode()
    try:
        moments = pd.to_datetime(
            coded.dictionary.to_pylist(), format=spelling, utc=True, errors="coerce"
        )
    except (ValueError, re.error) as error:
        raise UplError(f"input.time_format cannot be {spelling!r}: {error}.") from None
    times = as_times(pa.array(moments), ISO, source)[0][to_numpy(coded.indices)]
    return times, np.isnan(times) & ~is_absent(text)


def as_times_of_any_standard(
    column: pa.Array, spelling: str, source: object
) -> tuple[Array, Array]:
    """`as_times`, for a log that may turn to ISO or epoch times, which cannot be misread."""
    times, unreadable = as_times(column, spelling, source)
    for standard in (EPOCH, ISO):
        if standard != spelling and len(rows := np.flatnonzero(unreadable)):
            times, unreadable = times.copy(), unreadable.copy()
            times[rows] = keep_only_dates(as_times(column.take(rows), standard, source)[0])
            unreadable[rows] = np.isnan(times[rows])
    return times, unreadable


def keep_only_dates(times: Array) -> Array:
    """Leaves out what lies before 1973. That is a counter, a duration, or a 0 for no time."""
    return np.where(times > _FIRST_DATE, times, np.nan)


def parse_time_window(settings: InputSettings, first_times: Array) -> tuple[float, float]:
    # Times before 1973 are a counter of some kind, and a number then means one of its values.
    counter = not (first_times > _FIRST_DATE).any()
    since, until = settings.since, settings.until
    return (
        _parse_moment(since, "input.since", counter) if since else -np.inf,
        _parse_moment(until, "input.until", counter) if until else np.inf,
    )


def _parse_moment(text: str, key: str, counter: bool) -> float:
    if not counter and (month := re.fullmatch(r"((?:19|20)\d\d)(0[1-9]|1[0-2])?", text)):
        text = f"{month[1]}-{month[2] or '01'}-01"
    spelling = EPOCH if text.isdecimal() and not re.fullmatch(_COMPACT, text) else ISO
    time = float(as_times(pa.array([text]), spelling, key)[0][0])
    if np.isnan(time):
        raise UplError(f"Setting {key} cannot be {text!r}: write a time such as 2024-05-31 18:00.")
    return time
