"""Streams a piece of a text file as decoded blocks of whole lines."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

from upl_dist._base.encoding import Decoder
from upl_dist._base.errors import UplError
from upl_dist._logs.files import Cut, File
from upl_dist._logs.tally import Tally

MAX_LINE = 4 * 2**20
_BLOCK = 2**20


@dataclass(frozen=True)
class Text:
    file: File
    encoding: str | None
    whole: bool = False
    """Whether its records need reading from the start, though its lines do not."""

    def blocks(self, cut: Cut, tally: Tally) -> Iterator[str]:
        """A file that cannot be cut is all in its first piece."""
        if cut.of > 1 and not self._can_be_cut():
            if cut.number:
                return
            cut = Cut()
        decoder, rest = Decoder(self.encoding), ""
        for chunk in self._chunks(cut):
            text = rest + decoder.decode(chunk)
            if decoder.met_stray_bytes:
                tally.warnings["encoding"] = (
                    f"{self.file} has bytes that are not UTF-8, which were read as Latin-1. "
                    "If it has another encoding, set input.encoding."
                )
            if len(text) > MAX_LINE and not re.search("[\r\n]", text[: MAX_LINE + 1]):
                raise self._too_long()
            end = max(text.rfind("\n"), text.rfind("\r")) + 1
            rest = text[end:]
            if end:
                yield _skip_mark(text[:end])
        # DOS ends a file with Ctrl-Z.
        if last := (rest + decoder.decode(b"", True)).rstrip("\x1a\0"):
            yield _skip_mark(last) + "\n"

    def start(self, size: int) -> tuple[str, bool]:
        """The text of the first `size` bytes, however long its lines, and whether that is all."""
        data = bytearray()
        with self.file.stream() as stream:
            while len(data) <= size and (chunk := stream.read(min(_BLOCK, size + 1))):
                data += chunk
        return _skip_mark(Decoder(self.encoding).decode(bytes(data[:size]))), len(data) <= size

    def ends_with(self, cut: Cut) -> bool:
        return cut.number + 1 == cut.of or not self._can_be_cut()

    def _can_be_cut(self) -> bool:
        """Whether a record's start can be found from the middle of the file."""
        name = codecs.lookup(self.encoding or "utf-8").name
        wide = name.startswith(("utf-16", "utf-32", "iso2022"))
        return not (self.whole or wide or self.file.compression())

    def _chunks(self, cut: Cut) -> Iterator[bytes]:
        if cut.of == 1:
            with self.file.stream() as stream:
                yield from iter(lambda: stream.read(_BLOCK), b"")
            return
        span = cut.span(self.file.size)
        start, end = self._line_start(span.start), self._line_start(span.stop)
        with self.file.open() as file:
            for offset in range(start, end, _BLOCK):
                yield file.read_at(min(_BLOCK, end - offset), offset)

    def _line_start(self, offset: int) -> int:
        """The first place from `offset` on where a line begins."""
        if offset in (0, self.file.size):
            return offset
        with self.file.open() as file:
            for length in (4096, 4 * MAX_LINE):
                data = file.read_at(min(length, self.file.size - offset + 1), offset - 1)
                if found := re.search(rb"[\r\n]", data):
                    return offset + found.start()
        if offset - 1 + len(data) < self.file.size:
            raise self._too_long()
        return self.file.size

    def _too_long(self) -> UplError:
        return UplError(f"{self.file} has a line of over {MAX_LINE:,} characters. Is it a log?")


def _skip_mark(block: str) -> str:
    """Files joined end to end keep their byte-order marks."""
    return re.sub("(?<![^\r\n])\ufeff+", "", block) if "\ufeff" in block else block
