"""Turns the bytes of a user's file into text."""

import codecs
import json
import re

_STRAY_BYTES = re.compile("[\udc80-\udcff]")
_AS_LATIN_1 = {0xDC00 + n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(128, 256)}


def find_marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes prove, if they prove one."""
    if (marked := json.detect_encoding(head)) in ("utf-8-sig", "utf-16", "utf-32"):
        return marked.removesuffix("-sig")
    # Without a mark, that function goes by two bytes, and would take binary files for UTF-16.
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) / 5 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class Decoder:
    """Without an encoding: UTF-8, and Windows Latin-1 for each byte that is not UTF-8."""

    def __init__(self, encoding: str | None) -> None:
        errors = "strict" if encoding else "surrogateescape"
        self._decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
        self.met_stray_bytes = False

    def decode(self, data: bytes, final: bool = False) -> str:
        text = self._decoder.decode(data, final)
        if text.isascii() or not _STRAY_BYTES.search(text):
            return text
        self.met_stray_bytes = True
        return text.translate(_AS_LATIN_1)
