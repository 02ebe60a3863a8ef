"""Output folders other than runs. Each is marked, so that only our own are ever replaced."""

import os

from pyarrow import fs

from upl_dist._errors import UplError
from upl_dist._store.folder import Folder

# Spark and Arrow pass over a name that starts with an underscore.
_MARKER = "_upl.json"


def kind_of(folder: Folder) -> str | None:
    if folder.kind() != fs.FileType.Directory or not folder.exists(_MARKER):
        return None
    return str(folder.read_json(_MARKER).get("holds"))


def claim(location: str | os.PathLike[str], kind: str) -> Folder:
    """A folder that is new, empty, or holds an earlier output of the same kind."""
    folder = Folder.at(location)
    if kind_of(folder) != kind:
        if folder.kind() == fs.FileType.File or folder.listing():
            raise UplError(f"{folder} exists and holds no earlier {kind}. Choose another --out.")
        folder.write_json(_MARKER, {"holds": kind})
    return folder
