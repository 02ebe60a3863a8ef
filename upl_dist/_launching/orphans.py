"""Ends a worker whose launcher has gone, as it would otherwise train on and hold the run's lock."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Callable

import psutil

from upl_dist._base.errors import JobFailed
from upl_dist._base.watchdog import ignore_this_thread
from upl_dist._launching.worker_job import Mailbox

_ASK_EVERY_SECONDS = 1.0
_MISSES = 2  # One may be a network file system's stale answer.


def exit_when_stdin_closes() -> None:
    """For workers of our own launcher, which holds the other end."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(JobFailed.exit_code)

    threading.Thread(target=watch, daemon=True).start()


def exit_with_attempt(mailbox: Mailbox) -> None:
    """An executor that Spark has given up may still be running, and the next attempt too."""
    _exit_unless(mailbox.is_open, _ASK_EVERY_SECONDS * (1 if mailbox.is_local else 5))


def exit_with_mpirun(rank_variable: str) -> None:
    """It, or its daemon on this host, is the nearest ancestor that has no rank itself."""
    with contextlib.suppress(psutil.Error, StopIteration):
        launcher = next(p for p in psutil.Process().parents() if rank_variable not in p.environ())
        _exit_unless(lambda: launcher in psutil.Process().parents(), _ASK_EVERY_SECONDS)


def _exit_unless(holds: Callable[[], bool], every_seconds: float) -> None:
    def watch() -> None:
        ignore_this_thread()
        misses = 0
        while misses < _MISSES:
            time.sleep(every_seconds)
            with contextlib.suppress(OSError, psutil.Error):
                misses = 0 if holds() else misses + 1
        with contextlib.suppress(OSError):
            os.write(2, b"error: whoever started this worker has gone, or has given it up.\n")
        os._exit(JobFailed.exit_code)

    threading.Thread(target=watch, daemon=True).start()


def exit_with_horovodrun(patience_seconds: float) -> None:
    """Its death sends no signal through ssh, but closes its rendezvous server.

    A server that is only out of reach is given `patience_seconds` to answer again.
    """
    host, port = (os.environ.get(f"HOROVOD_GLOO_RENDEZVOUS_{part}") for part in ("ADDR", "PORT"))

    def watch(address: tuple[str, int]) -> None:
        answered = time.monotonic()
        while time.monotonic() - answered < patience_seconds:
            try:
                socket.create_connection(address, timeout=10).close()
                answered = time.monotonic()
            except ConnectionRefusedError:
                break
            except OSError:
                pass
            time.sleep(_ASK_EVERY_SECONDS)
        os._exit(JobFailed.exit_code)  # Nobody is left to read a message.

    if host and port:
        threading.Thread(target=watch, args=((host, int(port)),), daemon=True).start()
