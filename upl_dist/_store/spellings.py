"""Ids that are numbers, which spreadsheets and pandas write in other ways: 7, 007 or 7.0.

A shape is the format with which Python writes a number as some id is written. A few of them cover
all of a model's ids, so the ways in which it could have a number can be looked up one by one.
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa

from upl_dist._store.arrays import to_numpy

PLAIN = ".0f"
NUMBER = r"^[-+]?[0-9]{1,40}(\.[0-9]{1,40})?([eE][-+]?[0-9]{1,2})?$"
INERT = r"^'[-+=@]"
"""How our own CSV begins an id that a spreadsheet would run as a formula."""


def find_shapes(ids: pa.Array | pa.ChunkedArray) -> set[str]:
    import pyarrow.compute as pc  # Not before, as it would slow a command for one user.

    numbers = ids.filter(pc.match_substring_regex(ids, r"^[-+]?[0-9]{1,40}(\.[0-9]{1,40})?$"))
    if not len(numbers):
        return set()
    length, point = to_numpy(pc.binary_length(numbers)), to_numpy(pc.find_substring(numbers, "."))
    is_padded = to_numpy(pc.match_substring_regex(numbers, r"^[-+]?0[0-9]"))
    decimals = np.where(point < 0, 0, length - point - 1)
    traits = to_numpy(pc.starts_with(numbers, "+")), length * is_padded, decimals
    limits = 2, 128, 128
    kinds = np.unravel_index(np.unique(np.ravel_multi_index(traits, limits)), limits)
    return {_name_shape(*map(int, kind)) for kind in zip(*kinds, strict=True)}


def _name_shape(has_plus: int, width: int, decimals: int) -> str:
    return "+" * has_plus + (f"0{width}" if width else "") + f".{decimals}f"


def may_be_respelled(text: str) -> bool:
    return bool(re.match(NUMBER, text) or re.match(INERT, text))


def list_other_spellings(text: str, shapes: Iterable[str]) -> Sequence[str]:
    if re.match(INERT, text):
        return [text[1:]]
    if not re.match(NUMBER, text):
        return []
    number = Decimal(text)
    spellings = {format(number, shape) for shape in shapes} - {text}
    return [spelling for spelling in spellings if Decimal(spelling) == number]
