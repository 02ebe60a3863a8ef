"""Paths and URIs: one spelling for each, and the file system behind it."""

import os
import re
from functools import lru_cache

import pyarrow as pa
from pyarrow import fs

from upl_dist._errors import UplError, described

_HADOOP_SCHEMES = {"s3a": "s3", "s3n": "s3", "gcs": "gs"}


def absolute(location: str | os.PathLike[str]) -> str:
    """A path or URI that means the same in every process, spelled as PyArrow expects."""
    if not isinstance(location, str | os.PathLike):
        raise UplError(f"A path or URI must be text or a Path, not {described(location)}.")
    text = os.fspath(location)
    if text.startswith("file:/"):
        return os.path.abspath(re.sub(r"^file:(//localhost)?/+", "/", text))
    if match := re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+)(://.*)", text, re.DOTALL):
        scheme = match[1].lower()
        return _HADOOP_SCHEMES.get(scheme, scheme) + match[2]
    return os.path.abspath(os.path.expanduser(text))


@lru_cache(maxsize=64)
def _connect(uri: str) -> tuple[fs.FileSystem, str]:
    try:
        filesystem, path = fs.FileSystem.from_uri(uri)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise UplError(f"Cannot open {shown(uri)}: {shown(str(error))}") from None
    return filesystem, path.rstrip("/")


def locate(location: str | os.PathLike[str]) -> tuple[fs.FileSystem, str]:
    """The file system of a path or URI, and the path within it."""
    uri = absolute(location)
    return (fs.LocalFileSystem(), uri) if uri.startswith("/") else _connect(uri)


def shown(uri: str) -> str:
    """A URI without the credentials it may hold, fit for messages and manifests."""
    return re.sub(r"://[^/@\s]*@", "://", uri)


def split_query(uri: str) -> tuple[str, str]:
    """An absolute location's path, and its query with the "?". A local name may hold a "?"."""
    path, mark, query = (uri, "", "") if uri.startswith("/") else uri.partition("?")
    return path, mark + query
