"""Output folders other than runs. Each is marked, so that only our own are ever replaced."""

import os

from pyarrow import fs

from upl_dist._errors import UplError
from upl_dist._store.folder import Folder

# Spark and Arrow pass over a name that starts with an underscore.
_MARKER = "_upl.json"


def read_kind(folder: Folder) -> str | None:
    if folder.kind() != fs.FileType.Directory or not folder.exists(_MARKER):
        return None
    return str(folder.read_json(_MARKER).get("holds"))


def require_claimable(
    location: str | os.PathLike[str], kind: str, besides: str | None = None
) -> Folder:
    """A folder that is new, empty, or holds an earlier output of the same kind.

    `besides` is a run that is still to be made, which must not be in it.
    """
    folder = Folder.at(location)
    if besides and f"{Folder.at(besides)}/".startswith(f"{str(folder).rstrip('/')}/"):
        raise UplError(f"{folder} cannot hold both the run and its {kind}. Choose another folder.")
    if read_kind(folder) != kind and (folder.kind() == fs.FileType.File or folder.listing()):
        option = "folder" if besides else "--out"
        raise UplError(f"{folder} exists and holds no earlier {kind}. Choose another {option}.")
    return folder


def claim(location: str | os.PathLike[str], kind: str) -> Folder:
    folder = require_claimable(location, kind)
    if read_kind(folder) != kind:
        folder.write_json(_MARKER, {"holds": kind})
    return folder
