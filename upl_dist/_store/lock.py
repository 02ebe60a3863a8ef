"""Lets one job at a time write a run, without a dead job's lock blocking its retry."""

import contextlib
import fcntl
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import psutil

from upl_dist._errors import RunLocked
from upl_dist._store.folder import Damaged, Folder
from upl_dist._watchdog import ignore_this_thread

_NAME = ".lock"
# Horovod gives the workers of a killed launcher 5 seconds, and a retry should outwait them.
GRACE_SECONDS = 7.0
HEARTBEAT_SECONDS = 3.0
_MISSED_BEATS = 10


def locked(folder: Folder) -> contextlib.AbstractContextManager[None]:
    return _file_lock(folder) if folder.is_local else _lease(folder)


def _refusal(folder: Folder, holder: str) -> RunLocked:
    return RunLocked(f"Another job ({holder}) is writing {folder}. Wait for it, or stop it.")


def _this_job() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


@contextlib.contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    """The kernel releases this lock when its holder dies."""
    with open(folder.resolve(_NAME)[1], "a+") as file:
        deadline = time.monotonic() + GRACE_SECONDS
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    file.seek(0)
                    raise _refusal(folder, file.read()) from None
                time.sleep(0.1)
        file.truncate(0)
        print(_this_job(), end="", file=file, flush=True)
        yield


@contextlib.contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """A file that its holder keeps rewriting. Watching it change needs no common clock."""
    _outwait_holder(folder)
    token = uuid.uuid4().hex
    mine = {"token": token, "job": _this_job(), "pid": os.getpid(), "machine": _machine()}
    folder.write_json(_NAME, mine)
    # Of two jobs that found the lease free together, the one that wrote last keeps it.
    time.sleep(HEARTBEAT_SECONDS / 6)
    if (holder := _read_lease(folder)).get("token") != token:
        raise _refusal(folder, holder.get("job", "unknown"))
    released = threading.Event()

    def renew() -> None:
        ignore_this_thread()
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                if _read_lease(folder).get("token", token) != token:
                    # We stalled for so long that a retry took over: write nothing more.
                    os.write(2, f"error: another job has taken over {folder}.\n".encode())
                    os._exit(RunLocked.exit_code)
                folder.write_json(_NAME, {**mine, "beat": time.time()})

    heart = threading.Thread(target=renew, daemon=True)
    heart.start()
    try:
        yield
    finally:
        released.set()
        heart.join()
        with contextlib.suppress(OSError):
            folder.remove(_NAME)


def _outwait_holder(folder: Folder) -> None:
    first = _read_lease(folder)
    if not first or (first["machine"] == _machine() and not psutil.pid_exists(first["pid"])):
        return
    for _ in range(_MISSED_BEATS):
        time.sleep(HEARTBEAT_SECONDS)
        latest = _read_lease(folder)
        if not latest:
            return
        if latest != first:
            raise _refusal(folder, latest["job"])


def _machine() -> str:
    """Names the space within which a process id means something."""
    namespace = "/proc/self/ns/pid"
    inode = os.stat(namespace).st_ino if os.path.exists(namespace) else 0
    return f"{socket.gethostname()}/{psutil.boot_time()}/{inode}"


def _read_lease(folder: Folder) -> dict[str, Any]:
    # On HDFS, a lease is gone for a moment at each renewal.
    for pause in (0, HEARTBEAT_SECONDS / 6):
        time.sleep(pause)
        with contextlib.suppress(Damaged):
            return dict(folder.read_json(_NAME))
    return {}
