"""Paths and URIs: one spelling for each, and the file system behind it."""

import os
import posixpath
import re
from functools import lru_cache
from urllib.parse import parse_qsl, quote, unquote

import pyarrow as pa
from pyarrow import fs

from upl_dist._base.errors import UplError, describe_value, explain_unreadable, hide_secrets

_HADOOP_SCHEMES = {"s3a": "s3", "s3n": "s3", "gcs": "gs", "wasb": "abfs", "wasbs": "abfss"}
# Before this host Arrow passes over a container, and takes the first folder for it.
_BLOB_HOST = re.compile(r"^(//[^/:@]+@[^/.]+)\.blob(?=\.core\.windows\.net)")
_DBFS_MOUNT = "/dbfs"


def make_absolute(location: str | os.PathLike[str]) -> str:
    """A path or URI that means the same in every process, spelled as PyArrow expects."""
    if not isinstance(location, str | os.PathLike):
        raise UplError(f"A path or URI must be text or a Path, not {describe_value(location)}.")
    text = os.fspath(location)
    if text.startswith("file:/"):
        return os.path.abspath(re.sub(r"^file:(//localhost)?/+", "/", text))
    match = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+):(/.*)", text, re.DOTALL)
    if not match:
        return os.path.abspath(os.path.expanduser(text))
    scheme, rest = match[1].lower(), match[2]
    if scheme == "dbfs":
        return _find_on_databricks(rest)
    if rest.startswith("//"):
        return f"{_HADOOP_SCHEMES.get(scheme, scheme)}:" + _BLOB_HOST.sub(r"\1.dfs", rest)
    if scheme == "hdfs" and isinstance(location, str):
        return f"hdfs://{rest}"
    if os.path.isdir(f"{match[1]}:"):
        return os.path.abspath(text)
    raise UplError(
        f"{text} has one slash after {match[1]}:, where a URI has two. Give a URI as text, since "
        f"Python's Path drops a slash. For a local folder of that name, write ./{text}."
    )


def _find_on_databricks(path: str) -> str:
    """Arrow has no client for DBFS, but Databricks mounts it, and its volumes, on every host."""
    path = os.path.normpath(f"/{path.lstrip('/')}")
    is_volume = path.startswith("/Volumes/")
    mount = "/Volumes" if is_volume else _DBFS_MOUNT
    if not os.path.isdir(mount):
        raise UplError(
            f"dbfs:{path} is read through Databricks' mount at {mount}, which this host lacks. "
            "Give the URI of the storage behind it, such as s3:// or abfss://."
        )
    return path if is_volume else mount + path


@lru_cache(maxsize=64)
def _connect(uri: str) -> tuple[fs.FileSystem, str]:
    path, query = split_query(uri)
    # Hadoop's URIs leave spaces and the like as they are, and Arrow's parser refuses them.
    path = quote(path, safe="/:@%!$&'()*+,;=")
    try:
        if path.startswith("hdfs:///"):  # Arrow would look for a namenode without a name.
            return fs.HadoopFileSystem("default", 0), unquote(path[len("hdfs://") :]).rstrip("/")
        filesystem, path = fs.FileSystem.from_uri(path + query)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise explain_unreadable(format_location(uri), error) from None
    return filesystem, path.rstrip("/")


def locate(location: str | os.PathLike[str]) -> tuple[fs.FileSystem, str]:
    """The file system of a path or URI, and the path within it."""
    uri = make_absolute(location)
    return (fs.LocalFileSystem(), uri) if uri.startswith("/") else _connect(uri)


def get_info(filesystem: fs.FileSystem, path: str) -> fs.FileInfo:
    info, missing = filesystem.get_file_info(path), fs.FileType.NotFound
    # On HDFS, Arrow answers "not found" whatever went wrong.
    if filesystem.type_name == "hdfs" and info.type == missing:
        if filesystem.get_file_info("/").type == missing:
            raise ConnectionError("HDFS does not answer")
        return filesystem.get_file_info(path)
    # On Azure, Arrow misses a folder beside one whose name goes on with a dash, as 1-judged does.
    may_be_hidden = filesystem.type_name == "abfs" and info.type == missing
    if may_be_hidden and list_entries(filesystem, path):
        return fs.FileInfo(path, fs.FileType.Directory)
    return info


def list_entries(filesystem: fs.FileSystem, folder: str) -> list[fs.FileInfo]:
    """What is directly in a folder, if there is one."""
    # On Google's store, Arrow lists a sub-folder only if an empty object marks it.
    deep = filesystem.type_name == "gcs"
    found = filesystem.get_file_info(fs.FileSelector(folder, allow_not_found=True, recursive=deep))
    if not deep:
        return list(found)
    direct = {}
    for info in found:
        name, below, _ = info.path[len(folder) + 1 :].partition("/")
        direct[name] = fs.FileInfo(f"{folder}/{name}", fs.FileType.Directory) if below else info
    return [info for name, info in direct.items() if name]


def format_location(uri: str) -> str:
    """A URI without the credentials it may hold, fit for messages and manifests."""
    return hide_secrets(uri)


def split_query(uri: str) -> tuple[str, str]:
    """An absolute location's path, and its query with the "?". A local name may hold a "?"."""
    path, mark, query = (uri, "", "") if uri.startswith("/") else uri.partition("?")
    return path, mark + query


def split_store(uri: str) -> tuple[str, str, str]:
    """An absolute location's scheme with its host or bucket, the path there, and its query."""
    path, query = split_query(uri)
    store = "" if uri.startswith("/") else "/".join(path.split("/")[:3])
    return store, path.removeprefix(store) or "/", query


def read_options(uri: str) -> dict[str, str]:
    return dict(parse_qsl(split_query(uri)[1][1:]))


def identify_location(location: str | os.PathLike[str]) -> str:
    """One text for all spellings of a place, whatever their links, credentials and options."""
    uri = make_absolute(location)
    if uri.startswith("/"):
        return os.path.realpath(uri)
    return _identify_store(uri) + posixpath.normpath(unquote(split_store(uri)[1]))


def _identify_store(uri: str) -> str:
    store = split_store(hide_secrets(uri))[0].replace("://anonymous@", "://")
    endpoint = read_options(uri).get("endpoint_override", "").rpartition("://")[2]
    return f"{store.replace('abfss:', 'abfs:')} {endpoint}"


def find_path_within(location: str, folder: str) -> str | None:
    """The way from a folder down to a location. It is empty if they are the same."""
    inner, outer = (f"{identify_location(one).rstrip('/')}/" for one in (location, folder))
    return inner.removeprefix(outer).rstrip("/") if inner.startswith(outer) else None


def borrow_credentials(stored: str, lender: str) -> str:
    """A location that was stored without secrets, with those of another on the same store."""
    is_remote = "://" in stored and "://" in lender
    if not is_remote or _identify_store(make_absolute(stored)) != _identify_store(lender):
        return stored
    store, _, query = split_store(lender)
    return store + split_store(stored)[1] + query
