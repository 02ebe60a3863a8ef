"""Finds ids that differ only in how they were written, as after joining files from two tools."""

import logging
import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

from upl_dist._base.console import Private

log = logging.getLogger(__name__)


def find_plainer_spellings(ids: pa.Array | pa.ChunkedArray) -> dict[str, str]:
    """The plain spelling of each id that has another."""
    odd = ids.filter(pc.match_substring_regex(ids, r"^0\d+$|^-?\d+\.0+$|[^ -~]"))
    return {text: plain for text in odd.to_pylist() if (plain := _spell_plain(text)) != text}


def _spell_plain(text: str) -> str:
    text = re.sub("[\u200b\u200e\u200f\ufeff\xad]", "", unicodedata.normalize("NFKC", text))
    return re.sub(r"^(-?)0*(\d+)(\.0+)?$", r"\1\2", text)


def warn_of_twins(kind: str, odd: str, plain: str) -> None:
    log.warning(
        "The %s ids %s and %s are kept apart, but may be one id in two spellings. If so, spell "
        "such ids one way in the log.",
        *(kind, Private(ascii(odd)), Private(ascii(plain))),
    )
