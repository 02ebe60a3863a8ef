"""Lets one job at a time write a folder, without a dead job's lock blocking its retry.

A lease works on any storage. On a mounted disk `flock` comes first, as it answers at once, but it
cannot do alone: some Lustre and NFS mounts keep it within a host, or lack it.
"""

import contextlib
import errno
import fcntl
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

from upl_dist._base.errors import RunLocked
from upl_dist._base.threads import run_beside
from upl_dist._base.watchdog import ignore_this_thread
from upl_dist._store.conditional import SharedFile
from upl_dist._store.folder import Damaged, Folder
from upl_dist._store.processes import has_ended, identify_machine

LOCK_FILES = _LOCK, _LEASE = ".lock", ".lease"
# Horovod gives the workers of a killed launcher 5 seconds, and a retry should outwait them.
GRACE_SECONDS = 7.0
HEARTBEAT_SECONDS = 3.0
_MISSED_BEATS = 10
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def hold_lock(folder: Folder) -> Iterator[None]:
    with (
        _hold_file_lock(folder) if folder.is_local else contextlib.nullcontext(),
        _Lease(folder).held(),
    ):
        folder.clear_dead_drafts()
        yield


def find_writer(folder: Folder) -> str | None:
    """The job that seems to hold the lock. This takes no lock, and trusts the holder's clock."""
    return _Lease(folder).holder()


def _build_refusal(folder: Folder, holder: str) -> RunLocked:
    return RunLocked(f"Another job ({holder}) is writing {folder}. Wait for it, or stop it.")


def _name_this_job() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


@contextlib.contextmanager
def _hold_file_lock(folder: Folder) -> Iterator[None]:
    """The kernel releases this lock when its holder dies. Some mounts cannot append to a file."""
    with open(folder.child(_LOCK), "w") as file:
        deadline = time.monotonic() + GRACE_SECONDS
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise _build_refusal(folder, find_writer(folder) or "unknown") from None
                time.sleep(0.1)
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
                break
        yield


class _Lease:
    """A file that its holder keeps rewriting. Watching it change needs no common clock."""

    def __init__(self, folder: Folder) -> None:
        # Rewriting the file that `flock` holds would replace it with one that it does not.
        self._folder, self._name = folder, _LEASE if folder.is_local else _LOCK
        self._file = SharedFile(folder, self._name)
        self._token = uuid.uuid4().hex
        self._mine = {"token": self._token, "job": _name_this_job(), "pid": os.getpid()}
        self._mine |= {"machine": identify_machine(), "folder": str(folder), "beat": time.time()}

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        if not (self._folder.is_local and self._try_to_create()):
            self._take_over()
        try:
            with run_beside(self._renew):
                yield
        finally:
            with contextlib.suppress(OSError):
                if self._read().get("token") == self._token:
                    self._folder.remove(self._name)

    def holder(self) -> str | None:
        lease = {}
        with contextlib.suppress(Damaged):
            lease = self._folder.read_json(self._name)
        if not lease or (lease["machine"] == self._mine["machine"] and self._is_void(lease)):
            return None
        silent = time.time() - lease.get("beat", time.time())
        return str(lease["job"]) if silent < _MISSED_BEATS * HEARTBEAT_SECONDS else None

    def _try_to_create(self) -> bool:
        """Of jobs that link to one name, on any hosts, only one succeeds."""
        draft = f"{self._name}.{self._token}"
        self._folder.write_json(draft, self._mine)
        try:
            os.link(self._folder.child(draft), self._folder.child(self._name))
        except OSError:  # It is taken, or this mount has no links.
            return False
        finally:
            self._folder.remove(draft)
        return True

    def _take_over(self) -> None:
        self._outwait_holder()
        self._file.replace(self._mine)
        # Without conditional writes, the last of two jobs that found the lease free keeps it.
        time.sleep(HEARTBEAT_SECONDS / 6)
        if (holder := self._read()).get("token") != self._token:
            raise _build_refusal(self._folder, holder.get("job", "unknown"))

    def _outwait_holder(self) -> None:
        first = self._read()
        if not first or (first["machine"] == self._mine["machine"] and self._is_void(first)):
            return
        for _ in range(_MISSED_BEATS):
            time.sleep(HEARTBEAT_SECONDS)
            latest = self._read()
            if not latest:
                return
            if latest != first:
                raise _build_refusal(self._folder, latest["job"])

    def _is_void(self, lease: dict[str, Any]) -> bool:
        """Whether a lease from this machine is a dead job's, or came with a copy of its run."""
        if self._folder.is_local and os.path.realpath(lease["folder"]) != os.path.realpath(
            self._folder.uri
        ):
            return True
        return has_ended(lease["pid"])

    def _renew(self, released: threading.Event) -> None:
        ignore_this_thread()
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                if self._read().get("token", self._token) != self._token:
                    # We stalled for so long that a retry took over: write nothing more.
                    os.write(2, f"error: another job has taken over {self._folder}.\n".encode())
                    os._exit(RunLocked.exit_code)
                if self._folder.exists():
                    self._file.replace({**self._mine, "beat": time.time()})

    def _read(self) -> dict[str, Any]:
        with contextlib.suppress(Damaged):
            return dict(self._file.read() or {})
        return {}
