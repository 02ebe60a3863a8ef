"""Parses JSON, and Python's way of printing the same things. Nothing is evaluated."""

import json
import re
from collections.abc import Iterator
from typing import Any

# Numbers stay the text that they were written as.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)

# A string that is never closed runs to the end, so that no text is scanned twice.
STRING = r"""[ub]?(?:'(?:[^'\\]++|\\.?)*+(?:'|\Z)|"(?:[^"\\]++|\\.?)*+(?:"|\Z))"""
_PYTHON = re.compile(
    rf"{STRING}|\b(?:True|False|None|nan)\b|[()]|(?<=\d)L\b|,(?=\s*+[)\]}}])", re.S
)
_WORDS = {"True": "true", "False": "false", "None": "null", "nan": "null", "(": "[", ")": "]"}
_ESCAPE = re.compile(
    r"\\(?:x([\da-f]{2})|u([\da-f]{4})|U(00(?:0[\da-f]|10)[\da-f]{4})|(.))", re.S | re.I
)
_BETWEEN = re.compile(r"[\s,\x1a]*")


def unquote(string: str) -> str:
    """The text of a match of STRING."""

    def character(escape: re.Match[str]) -> str:
        if escape[4] is None:
            return chr(int(escape[1] or escape[2] or escape[3], 16))
        return {"n": "\n", "r": "\r", "t": "\t"}.get(escape[4], escape[4])

    return _ESCAPE.sub(character, string.lstrip("ub")[1:-1])


def _as_json(text: str) -> str:
    def token(found: re.Match[str]) -> str:
        if found[0] in _WORDS or found[0] in ("L", ","):
            return _WORDS.get(found[0], "")
        return json.dumps(unquote(found[0]))

    return _PYTHON.sub(token, text)


def parse(text: str) -> list[Any]:
    """The values in a text, one after another. Raises ValueError."""
    try:
        try:
            return list(_parse_values(text))
        except ValueError:
            if "'" not in text:
                raise
            return list(_parse_values(_as_json(text)))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _parse_values(text: str) -> Iterator[Any]:
    place = 0
    while (gap := _BETWEEN.match(text, place)) and gap.end() < len(text):
        value, place = _DECODER.raw_decode(text, gap.end())
        yield value
