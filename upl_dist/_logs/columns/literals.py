"""Parses JSON, and Python's way of printing the same things. Nothing is evaluated."""

import ast
import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from typing import Any

# Numbers stay the text that they were written as.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)

# A string that is never closed runs to the end, so that no text is scanned twice.
STRING = r"""[ub]?(?:'(?:[^'\\]++|\\.?)*+(?:'|\Z)|"(?:[^"\\]++|\\.?)*+(?:"|\Z))"""
# What prints in a dict or a list, and yet is no literal to Python 3.
_NO_LITERAL = re.compile(rf"{STRING}|\b(?:nan|NaN|null|true|false)\b|(?<=\d)L\b|}}\s*+(?={{)", re.S)
_AS_LITERAL = {
    "nan": "None",
    "NaN": "None",
    "null": "None",
    "true": "True",
    "false": "False",
    "L": "",
}
_BETWEEN = re.compile(r"[\s,\x1a]*")


def unquote(string: str) -> str:
    """The text of a match of STRING."""
    if "\\" in string:
        with contextlib.suppress(ValueError):
            return str(_parse_python(string)[0])
    return string.lstrip("ub")[1:-1]


def parse(text: str) -> list[Any]:
    """The values in a text, one after another. Raises ValueError."""
    try:
        try:
            return list(_parse_values(text))
        except ValueError:
            if "'" not in text:
                raise
            return _parse_python(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _parse_python(text: str) -> list[Any]:
    def make_literal(found: re.Match[str]) -> str:
        return "}," if found[0][0] == "}" else _AS_LITERAL.get(found[0], found[0])

    literal = _NO_LITERAL.sub(make_literal, text.strip().rstrip("\x1a"))
    try:
        with warnings.catch_warnings(action="ignore"):  # Of escapes that mean nothing.
            return list(map(_as_json_gives_it, ast.literal_eval(f"[{literal}\n]")))
    except (SyntaxError, TypeError, MemoryError) as error:
        raise ValueError(getattr(error, "msg", "it is no literal")) from None


def _as_json_gives_it(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(_as_json_gives_it(key)): _as_json_gives_it(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json_gives_it, value))
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, set):
        raise ValueError("it holds a set")
    return value if value is None or isinstance(value, bool) else str(value)


def _parse_values(text: str) -> Iterator[Any]:
    place = 0
    while (gap := _BETWEEN.match(text, place)) and gap.end() < len(text):
        value, place = _DECODER.raw_decode(text, gap.end())
        yield value
