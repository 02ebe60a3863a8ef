"""The one way in which an output is replaced: written beside the earlier one, checked, swapped.

Only what we wrote is ever replaced. A folder says so in a mark, and a file by its content. A folder
keeps its place, as it may be mounted, so its files are swapped one by one under a journal.
"""

import contextlib
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import pyarrow as pa
from pyarrow import fs

from upl_dist._base.errors import UplError
from upl_dist._store.folder import Damaged, Folder, Stamp, Stamping, compute_digest
from upl_dist._store.large import verify
from upl_dist._store.lock import hold_lock

# Spark and Arrow pass over a name that starts with an underscore.
_MARKER, _SUCCESS, _JOURNAL = "_upl.json", "_SUCCESS", "_swap.json"
_DRAFT, _EARLIER = "_draft", "_earlier"
_MOVES_AT_ONCE = 16

_PART = r"part-\d+\.parquet"
_FILES_OF = {
    "recommendations": _PART,
    "export": (
        rf"(user_vectors|item_vectors|seen_items|repeat_items)/{_PART}|model\.json|"
        r"faiss/(items\.index|ids\.parquet|recall\.json)|"
        r"saved_model/((saved_model|fingerprint)\.pb|variables/variables\.[\w-]+)"
    ),
}

BeforeSwap = Callable[[Stamp], None]
"""Called with the stamp that `holds` will know the new output by. It may still stop the swap."""


def read_kind(folder: Folder) -> str | None:
    if folder.kind() != fs.FileType.Directory or not folder.exists(_MARKER):
        return None
    return str(folder.read_json(_MARKER).get("holds"))


def require_claimable(location: str | os.PathLike[str], kind: str, option: str = "--out") -> Folder:
    """A folder that is new, empty, or holds an earlier output of the same kind."""
    folder = Folder.at(location)
    if read_kind(folder) != kind and (folder.kind() == fs.FileType.File or folder.listing()):
        raise UplError(f"{folder} exists and holds no earlier {kind}. Choose another {option}.")
    return folder


def claim(location: str | os.PathLike[str], kind: str) -> Folder:
    folder = require_claimable(location, kind)
    if read_kind(folder) != kind:
        folder.write_json(_MARKER, {"holds": kind})
    return folder


def holds(location: str, stamp: Stamp) -> bool:
    """Whether an output is still the one with this stamp, or that one with a swap half done."""
    folder = Folder.at(location)
    if folder.kind() == fs.FileType.Directory:
        names = [_SUCCESS, f"{_EARLIER}/{_SUCCESS}"]
    else:
        folder, *names = Folder.around(location)
    for name in names:
        with contextlib.suppress(Damaged):
            verify(folder, name, stamp)
            return True
    return False


def require_replaceable(location: str, kind: str, is_ours: Callable[[pa.NativeFile], bool]) -> None:
    """A file that is new, empty, or an earlier output of the same kind."""
    folder, name = Folder.around(location)
    found = folder.kind(name)
    if found == fs.FileType.NotFound:
        return
    if found != fs.FileType.File:
        what = "a folder" if found == fs.FileType.Directory else "a device or a pipe"
        raise UplError(f"{location} is {what}. Name a file for the {kind}.")
    with folder.opened(name) as file:
        if file.size() and not is_ours(file):
            raise UplError(f"{location} exists and holds no earlier {kind}. Choose another name.")


@contextlib.contextmanager
def replace_file(location: str, before_swap: BeforeSwap | None = None) -> Iterator[pa.NativeFile]:
    folder, name = Folder.around(location)
    folder.clear_dead_drafts(re.escape(name))
    with folder.writing(name) as stream:
        stamping = Stamping(stream)
        yield pa.PythonFile(stamping, "w")
        if before_swap:
            before_swap(stamping.stamp)


@dataclass(frozen=True)
class Draft(Folder):
    """The files of a folder's next output. Those that other processes wrote must be added."""

    files: dict[str, Stamp] = field(default_factory=dict, compare=False)

    @contextlib.contextmanager
    def writing(self, name: str, durable: bool = True) -> Iterator[pa.NativeFile]:
        with super().writing(name, durable) as stream:
            stamping = Stamping(stream)
            yield pa.PythonFile(stamping, "w")
        self.files[name] = stamping.stamp

    def check_sizes(self) -> None:
        parents = {name.rpartition("/")[0] for name in self.files}
        listings = {parent: self.listing(parent) for parent in parents}
        for name, stamp in self.files.items():
            parent, _, base = name.rpartition("/")
            if (size := listings[parent].get(base, 0)) != stamp["size"]:
                raise OSError(f"{self}/{name} got {size:,} of its {stamp['size']:,} bytes")


@contextlib.contextmanager
def replace_folder(
    location: str, kind: str, before_swap: BeforeSwap | None = None
) -> Iterator[Draft]:
    """Files that others have put in the folder stay."""
    folder = claim(location, kind)
    with hold_lock(folder):
        _restore_earlier(folder)
        _clear_drafts(folder)
        # A task of a dead job may still be writing in that job's draft.
        draft_name = f"{_DRAFT}-{uuid.uuid4().hex}"
        draft = Draft(folder.child(draft_name))
        try:
            yield draft
            draft.check_sizes()
            content = {"content": compute_digest(draft.files), "files": len(draft.files)}
            success = draft.write_json(_SUCCESS, content)
            if before_swap:
                before_swap(success)
            ours = re.compile(f"{_SUCCESS}|{_FILES_OF[kind]}")
            _swap(
                folder, draft_name, list(filter(ours.fullmatch, folder.walk())), list(draft.files)
            )
        finally:
            with contextlib.suppress(OSError):  # The next job does what is left.
                _restore_earlier(folder)
                _clear_drafts(folder)


def _swap(folder: Folder, draft: str, old: list[str], new: list[str]) -> None:
    """It has happened once the journal is gone. Until then `_restore_earlier` takes it back."""
    folder.write_json(_JOURNAL, {"old": old, "new": new})
    if _SUCCESS in old:
        folder.move(_SUCCESS, f"{_EARLIER}/{_SUCCESS}")
    _do_each(lambda name: folder.move(name, f"{_EARLIER}/{name}"), old)
    _do_each(lambda name: folder.move(f"{draft}/{name}", name), new)
    _remove_emptied(folder, old)
    folder.move(f"{draft}/{_SUCCESS}", _SUCCESS)
    folder.remove(_JOURNAL)


def _restore_earlier(folder: Folder) -> None:
    """Takes back a swap that did not end. It can itself be stopped and done again."""
    if not folder.exists(_JOURNAL):
        return
    journal = folder.read_json(_JOURNAL)
    old, new = journal["old"], journal["new"]
    moved = {name.removeprefix(f"{_EARLIER}/") for name in folder.walk(_EARLIER)} & set(old)
    if _SUCCESS in moved or _SUCCESS not in old:
        folder.remove(_SUCCESS)
    _do_each(folder.remove, set(new).difference(old))
    _do_each(lambda name: folder.move(f"{_EARLIER}/{name}", name), moved)
    _remove_emptied(folder, new)
    if _SUCCESS in moved:
        folder.move(f"{_EARLIER}/{_SUCCESS}", _SUCCESS)
    folder.remove(_JOURNAL)


def _do_each(change: Callable[[str], None], names: Iterable[str]) -> None:
    """To all but the mark of success, which is the first to leave and the last to come."""
    with ThreadPoolExecutor(_MOVES_AT_ONCE) as pool:
        list(pool.map(change, (name for name in names if name != _SUCCESS)))


def _remove_emptied(folder: Folder, names: Iterable[str]) -> None:
    for parent in {name.partition("/")[0] for name in names if "/" in name}:
        if not any(folder.walk(parent)):
            folder.remove(parent)


def _clear_drafts(folder: Folder) -> None:
    for name in folder.listing():
        if re.fullmatch(rf"{_EARLIER}|{_DRAFT}(-[0-9a-f]{{32}})?", name):
            folder.remove(name)
