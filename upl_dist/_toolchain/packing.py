"""Writes this Python environment as an archive that works wherever it is unpacked.

venv-pack and conda-pack refuse an editable install, which is what `make` leaves.
"""

import contextlib
import gzip
import io
import os
import site
import sys
import sysconfig
import tarfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import IO

from upl_dist._base.errors import UplError

PREBUILT = "lib/upl_dist"
"""Where a packed environment keeps its compiled ops."""

_PACKAGE = Path(__file__).parents[1]
_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
_SITE = f"lib/{_PYTHON}/site-packages"
_SETTINGS = "pyvenv.cfg"
# A shell runs the second line, and Python takes the last two for a string.
_BY_THE_PYTHON_BESIDE = b"""#!/bin/sh
'''exec' "$(dirname -- "$(readlink -f -- "$0")")/python" "$0" "$@"
' '''
"""


def is_packed() -> bool:
    return Path(sys.prefix, PREBUILT).is_dir()


def find_interpreter() -> str:
    """The archive only links to it."""
    return os.path.realpath(sys.executable)


def check_archive_path(name: str) -> Path:
    out = Path(name).absolute()
    # Spark unpacks a plain .tar in Java, which refuses the link to Python.
    if not name.endswith((".tar.gz", ".tgz")):
        raise UplError(f"Name the archive NAME.tar.gz, and not {name}.")
    if out.is_dir() or not out.parent.is_dir():
        raise UplError(f"{out} is a folder, or is in none that exists.")
    if any(out.resolve().is_relative_to(folder.resolve()) for folder in (*_list_sites(), _PACKAGE)):
        raise UplError(f"{out} is among the files to pack. Choose another place.")
    return out


def is_archive(file: IO[bytes]) -> bool:
    """Whether it is one that `pack` wrote."""
    with contextlib.suppress(tarfile.TarError), tarfile.open(fileobj=file, mode="r|gz") as tar:
        return getattr(tar.next(), "name", None) == _SETTINGS
    return False


def pack(stream: IO[bytes], prebuilt: Path) -> None:
    with (
        gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream) as compressed,
        tarfile.open(fileobj=compressed, mode="w", dereference=True) as tar,
    ):
        _add_python(tar)
        tar.add(prebuilt, PREBUILT, filter=_clear_owner)
        for name, entry in _list_packages().items():
            tar.add(entry, f"{_SITE}/{name}", filter=_clear_owner)
        for name, script in dict(_list_scripts()).items():
            _add_bytes(tar, f"bin/{name}", _make_movable(script.read_bytes()), 0o755)


def _list_sites() -> list[Path]:
    """In the order in which Python searches them."""
    known = {*site.getsitepackages(), site.getusersitepackages()}
    return [Path(folder) for folder in sys.path if folder in known and os.path.isdir(folder)]


def _list_packages() -> dict[str, Path]:
    entries = (entry for folder in reversed(_list_sites()) for entry in sorted(folder.iterdir()))
    # What leads to a checkout of ours would lead nowhere on another host.
    editable = ("__editable__.upl_dist", "__editable___upl_dist")
    kept = {e.name: e for e in entries if e.exists() and not e.name.startswith(editable)}
    return kept | {_PACKAGE.name: _PACKAGE}


def _list_scripts() -> Iterator[tuple[str, Path]]:
    folder = Path(sysconfig.get_path("scripts")).resolve()
    for distribution in metadata.distributions(path=list(map(str, _list_sites()))):
        for file in distribution.files or ():
            path = Path(file.locate())
            if file.parts[0] == ".." and path.is_file() and path.parent.resolve() == folder:
                yield path.name, path


def _make_movable(script: bytes) -> bytes:
    first, _, rest = script.partition(b"\n")
    if first.startswith(b"#!") and b"python" in first:
        return _BY_THE_PYTHON_BESIDE + rest
    if first == b"#!/bin/sh" and rest.startswith(b"'''exec' "):  # pip's way with a long path.
        return _BY_THE_PYTHON_BESIDE + rest.split(b"\n", 2)[2]
    return script


def _add_python(tar: tarfile.TarFile) -> None:
    settings = (
        f"home = {os.path.dirname(find_interpreter())}\ninclude-system-site-packages = false\n"
    )
    _add_bytes(tar, _SETTINGS, settings.encode(), 0o644)
    links = {"bin/python": find_interpreter(), "bin/python3": "python", f"bin/{_PYTHON}": "python"}
    if sys.platlibdir != "lib":
        links[sys.platlibdir] = "lib"
    for name, target in links.items():
        link = tarfile.TarInfo(name)
        link.type, link.linkname, link.mode = tarfile.SYMTYPE, target, 0o777
        tar.addfile(link)


def _add_bytes(tar: tarfile.TarFile, name: str, data: bytes, mode: int) -> None:
    entry = tarfile.TarInfo(name)
    entry.size, entry.mode = len(data), mode
    tar.addfile(entry, io.BytesIO(data))


def _clear_owner(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    """Executors may run as another user."""
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    entry.mode |= 0o555 if entry.mode & 0o100 else 0o444
    return entry
