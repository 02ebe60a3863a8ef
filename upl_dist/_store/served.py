"""A run as a process sees it that has loaded its model, whatever is removed from it since."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from upl_dist._base.errors import UplError
from upl_dist._store.run import Run


class _Mapped(NamedTuple):
    inode: int
    data: pa.Buffer


@dataclass(frozen=True)
class ServedRun(Run):
    """On a disk it maps the model's files, which then last as long as it does."""

    held: Mapping[str, _Mapped] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def hold(cls, run: Run, names: Iterable[str]) -> "ServedRun":
        held = {}
        for name in names if run.is_local else ():
            # A file that is missing is reported when it is needed.
            with contextlib.suppress(FileNotFoundError), pa.memory_map(run.child(name)) as file:
                held[name] = _Mapped(os.fstat(file.fileno()).st_ino, file.read_buffer())
        return cls(run.uri, held)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self.uri,)

    def opened(self, name: str, mapped: bool = False) -> pa.NativeFile:
        if name not in self.held:
            return super().opened(name, mapped)
        if not mapped:  # A pass through a mapping would leave its pages in this process.
            with contextlib.suppress(OSError):
                file = pa.OSFile(self.child(name))
                if os.stat(self.child(name)).st_ino == self.held[name].inode:
                    return file
        return pa.BufferReader(self.held[name].data)

    def explain_missing(self, name: str) -> UplError:
        if self.is_run():
            return super().explain_missing(name)
        return UplError(f"{self} was removed after its model was loaded. Load the current one.")
