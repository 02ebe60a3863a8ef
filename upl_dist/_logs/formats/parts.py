"""Opens one file of a log in the format that its content shows."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from upl_dist._base.encoding import find_marked_encoding
from upl_dist._base.errors import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs.files import Cut, File, explain_read_errors
from upl_dist._logs.formats.dialect import sniff
from upl_dist._logs.formats.json_records import START, JsonDocument, JsonLines, is_document
from upl_dist._logs.formats.separated import (
    Adjacency,
    Matrix,
    MatrixMarket,
    Separated,
    refuse_blocks,
    refuse_other_shapes,
)
from upl_dist._logs.formats.structured import Orc, Parquet
from upl_dist._logs.formats.text import Text
from upl_dist._logs.tally import Tally
from upl_dist._logs.warehouses.refusing import USE_THE_CATALOG

_Reader = Separated | JsonLines | Parquet | Orc

_HEAD = 65_536
_HADOOP_CODECS = ("deflate", "snappy", "lz4", "lzo", "lzo_deflate")
_NOT_LOGS = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet",
    rb"\xfd7zXZ": "compressed with xz",
    rb"x[\x9c\xda]": "compressed with zlib's deflate",
    rb"SEQ[\x01-\x06].org\.": "one of Hadoop's sequence files",
    rb"Obj\x01": "an Avro file",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?i)\s*<(\?xml|!doctype|html)": "XML or a web page",
}


@dataclasses.dataclass(frozen=True)
class Part:
    """A file's own columns, followed by those in the names of its folders."""

    file: File
    reader: _Reader

    @property
    def names(self) -> list[str]:
        return [
            *self.reader.names,
            *(k for k in self.file.partitions if k not in self.reader.names),
        ]

    @property
    def has_header(self) -> bool:
        return any(self.reader.names)

    @property
    def separator(self) -> str | None:
        return self.reader.dialect.separator if isinstance(self.reader, Separated) else None

    def read(
        self, wanted: Sequence[int], cut: Cut, tally: Tally, optional: int | None = None
    ) -> Iterator[list[pa.Array]]:
        """`optional` is a wanted column that must neither add a row nor cost one."""
        in_file = sorted({place for place in wanted if place < len(self.reader.names)}) or [0]
        with explain_read_errors(self.file):
            batches = (
                self.reader.read(in_file, cut, tally, optional)
                if isinstance(self.reader, JsonLines)
                else self.reader.read(in_file, cut, tally)
            )
            for found in batches:
                columns = dict(zip(in_file, found, strict=True))
                for place in set(wanted) - columns.keys():
                    value = pa.scalar(self.file.partitions[self.names[place]], pa.string())
                    columns[place] = pa.repeat(value, len(found[0]))
                yield [columns[place] for place in wanted]

    def sample(self) -> list[pa.Array]:
        """The first rows of every column."""
        with contextlib.closing(self.read(range(len(self.names)), Cut(), Tally())) as batches:  # type: ignore[type-var]
            empty = [pa.array([], pa.string())] * len(self.names)
            return next((batch for batch in batches if len(batch[0])), empty)


def open_part(
    file: File, settings: InputSettings, first: Part | None = None, is_log: bool = True
) -> Part | None:
    """None for a file with nothing in it. `first` is the log's first part."""
    with explain_read_errors(file):
        with file.stream() as stream:
            magic = stream.read(512)
        if not magic:
            return None
        if (
            settings.format == "parquet"
            or (file.view and magic[:3] != b"ORC")
            or (magic[:4] == b"PAR1" and not magic[4:5].isalnum())
        ):
            return Part(file, Parquet(file))
        if settings.format == "orc" or (magic[:3] == b"ORC" and re.search(rb"[\0-\x08]", magic)):
            return Part(file, Orc(file))
        if (suffix := file.path.rpartition(".")[2]) in _HADOOP_CODECS:
            raise UplError(
                f"{file} is compressed with Hadoop's {suffix} codec. Save it with gzip, bzip2 or "
                f"zstd, or as Parquet. {USE_THE_CATALOG}"
            )
        encoding = find_marked_encoding(magic) or settings.encoding
        kinds = [kind for mark, kind in _NOT_LOGS.items() if re.match(mark, magic)]
        if kinds or (not encoding and b"\0" in magic.rstrip(b"\0")):
            kind = kinds[0] if kinds else "not text"
            raise UplError(f"{file} is {kind}. Save or unpack it as CSV, JSON Lines or Parquet.")
        reader = _open_text(Text(file, encoding), settings, first, is_log)
    return Part(file, reader) if reader else None


def _open_text(
    text: Text, settings: InputSettings, first: Part | None, is_log: bool
) -> _Reader | None:
    if settings.format in ("auto", "jsonl") and is_document(text.start(_HEAD)[0]):
        return JsonDocument(text)
    with contextlib.closing(text.blocks(Cut(), Tally())) as blocks:  # type: ignore[type-var]
        head = next((block for block in blocks if block.strip()), "")
        head += next(blocks, "") if len(head) < _HEAD else ""
    if end := re.compile("[\r\n]").search(head, _HEAD):
        head = head[: end.end()]
    if not head:
        return None
    is_json = START.match(head) or sum(bool(START.match(x)) for x in head.split("\n", 5)[:5]) > 1
    if settings.format == "jsonl" or (settings.format == "auto" and is_json):
        return JsonLines(text, head)
    if settings.format == "auto" and not settings.separator:
        if re.search(r'^\s*+{\s*+"[^"]*+"\s*+:', head[:1000], re.M):
            raise UplError(f"{text.file} has other text above its JSON. Remove that.")
        if head.lstrip()[:14].lower() == "%%matrixmarket":
            spaced = InputSettings(separator=" ", header=False)
            return MatrixMarket(text, sniff(head, spaced, text.file), settings)
        refuse_blocks(head, text.file)
    dialect = sniff(head, settings, text.file, first.separator if first else None)
    if not dialect.rows:
        return None
    if first and not first.has_header and not dialect.known_names:
        dialect = dataclasses.replace(dialect, header=None)
    if settings.format == "auto" and not first:
        refuse_other_shapes(dialect, text.file, may_be_wide=not is_log)
    kind = {"adjacency": Adjacency, "matrix": Matrix}.get(settings.format, Separated)
    return kind(text, dialect, settings)
