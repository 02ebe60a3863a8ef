"""Redshift's UNLOAD, whose manifest lists the parts. Its URLs are only ever used as names."""

import json
import logging
import posixpath
import re
from urllib.parse import unquote

from upl_dist._base.errors import UplError
from upl_dist._logs.files import File, explain_read_errors

log = logging.getLogger(__name__)

_MOST_BYTES = 2**28


def is_manifest(file: File) -> bool:
    if not re.search(r"manifest(\.json)?$", file.path):
        return False
    with explain_read_errors(file), file.stream() as stream:
        return bool(re.match(rb'\s*{\s*"entries"\s*:\s*\[', stream.read(200)))


def read_listed_files(manifest: File, files: list[File]) -> list[File]:
    """Those of the files that it lists, all of which must be there."""
    with explain_read_errors(manifest), manifest.stream() as stream:
        try:
            urls = [str(entry["url"]) for entry in json.loads(stream.read(_MOST_BYTES))["entries"]]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise UplError(
                f"{manifest} is no whole manifest. Unload again, or remove it."
            ) from None
    folder = posixpath.dirname(manifest.path) + "/"
    below = {f.path.removeprefix(folder): f for f in files if f.path.startswith(folder)}
    found = {}
    for url in urls:
        ends = (
            name.split("/", n)[-1]
            for name in (url, unquote(url))
            for n in range(url.count("/") + 1)
        )
        if (name := next((end for end in ends if end in below), None)) is None:
            raise UplError(
                f"{manifest} lists {posixpath.basename(url)!r}, which is not beside it. Copy every "
                "part, or remove the manifest to read those that are there."
            )
        found[name] = below[name]
    return list(found.values())


def drop_manifests(files: list[File], whole: bool) -> list[File]:
    """An unload leaves the parts of an earlier, longer one. A glob may pick parts as it likes."""
    manifests = list(filter(is_manifest, files))
    files = [file for file in files if file not in manifests]
    if not (manifests and whole):
        return files
    listed = {file.path for manifest in manifests for file in read_listed_files(manifest, files)}
    prefixes = tuple(manifest.path.rpartition("manifest")[0] for manifest in manifests)
    stale = {f.path for f in files if f.path.startswith(prefixes) and f.path not in listed}
    if stale:
        log.warning("Left out %d files that no manifest lists, such as %s.", len(stale), min(stale))
    return [file for file in files if file.path not in stale]
