"""Ends a worker that has stopped making progress, so that its team does not wait for ever.

Horovod's own thread keeps answering for a worker that is stuck in Python. Its stall shutdown would
end that, but also a checkpoint that is merely slow. So a worker watches itself: reading, writing
and training are signs of life, and waiting for the others is no fault.
"""

import contextlib
import faulthandler
import os
import sys
import threading
import traceback
from collections.abc import Iterator

from upl_dist._errors import JobFailed

_TICKS = 20


class _Signs:
    seen = False
    waiting = False


_thread = threading.local()


def alive() -> None:
    """Note some progress."""
    if not getattr(_thread, "is_background", False):
        _Signs.seen = True


def ignore_this_thread() -> None:
    """For one that goes on whether or not the work does."""
    _thread.is_background = True


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Around a wait for other workers, who answer for their own progress, or the compiler."""
    _Signs.waiting = True
    try:
        yield
    finally:
        _Signs.seen, _Signs.waiting = True, False


@contextlib.contextmanager
def watched(seconds: float, name: str) -> Iterator[None]:
    """Exit the process, saying where it stood, if the block shows no progress for that long."""
    ended, worker = threading.Event(), threading.get_ident()

    def watch() -> None:
        silent = 0  # Counted in ticks, so that time spent suspended does not count.
        while silent < _TICKS:
            # This fires only if the stuck call holds the interpreter's lock, and so stops us too.
            faulthandler.dump_traceback_later(2 * seconds, file=2, exit=True)
            if ended.wait(seconds / _TICKS):
                faulthandler.cancel_dump_traceback_later()
                return
            silent = 0 if _Signs.seen or _Signs.waiting else silent + 1
            _Signs.seen = False
        where = "".join(traceback.format_stack(sys._current_frames()[worker])[-8:])
        text = (
            f"{where}error: {name} has made no progress for {seconds:g} seconds, at the place "
            "above. The same command resumes; HOROVOD_STALL_SHUTDOWN_TIME_SECONDS allows longer.\n"
        )
        os.write(2, text.encode(errors="replace"))
        os._exit(JobFailed.exit_code)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
