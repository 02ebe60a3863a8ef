"""Ends a worker that has stopped making progress, so that the others do not wait for ever.

Horovod's own thread keeps answering for a worker that is stuck in Python. Its stall shutdown would
end that, but also a checkpoint that is merely slow. So a worker watches itself: reading, writing
and training are signs of life, and waiting for the others is no fault while all of them answer.
"""

import contextlib
import faulthandler
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator

from upl_dist._base.errors import JobFailed
from upl_dist._base.threads import run_beside

TICKS = 20


class _Signs:
    seen = False
    waiting = False
    count_answers: Callable[[], int] | None = None
    """During a wait for other workers, a number that changes as long as they all answer."""


_thread = threading.local()


def note_progress() -> None:
    if not getattr(_thread, "is_background", False):
        _Signs.seen = True


def ignore_this_thread() -> None:
    """For one that goes on whether or not the work does."""
    _thread.is_background = True


@contextlib.contextmanager
def excuse_wait(count_answers: Callable[[], int] | None = None) -> Iterator[None]:
    """Around a wait for other workers, who answer for their own progress, or the compiler."""
    _Signs.count_answers, _Signs.waiting = count_answers, True
    try:
        yield
    finally:
        _Signs.seen, _Signs.waiting = True, False


class Watchdog:
    """Of the thread that makes it. It counts ticks, so that time spent suspended does not count."""

    def __init__(self, seconds: float, name: str) -> None:
        self._seconds, self._name = seconds, name
        self._worker, self._silent_ticks = threading.get_ident(), 0
        self._answers: int | None = None

    def arm(self) -> None:
        """For a stuck call that holds the interpreter's lock, and so stops the ticks too."""
        faulthandler.dump_traceback_later(2 * self._seconds, file=2, exit=True)

    def tick(self) -> None:
        """Note that one of the `TICKS` has passed. After all without progress, exit the process."""
        is_healthy = self._is_waiting_for_the_living() or _Signs.seen
        self._silent_ticks = 0 if is_healthy else self._silent_ticks + 1
        _Signs.seen = False
        if self._silent_ticks < TICKS:
            return
        where = "".join(traceback.format_stack(sys._current_frames()[self._worker])[-8:])
        fault = "not heard from every other worker" if _Signs.waiting else "made no progress"
        text = (
            f"{where}error: {self._name} has {fault} for {self._seconds:g} seconds, at the place "
            "above. The same command resumes; HOROVOD_STALL_SHUTDOWN_TIME_SECONDS allows longer.\n"
        )
        os.write(2, text.encode(errors="replace"))
        os._exit(JobFailed.exit_code)

    def _is_waiting_for_the_living(self) -> bool:
        """Gloo notices a dead worker by its closed socket. NCCL may wait for it for ever."""
        count_answers = _Signs.count_answers
        if not (_Signs.waiting and count_answers):
            return _Signs.waiting
        before, self._answers = self._answers, count_answers()
        return self._answers != before


@contextlib.contextmanager
def watch_progress(seconds: float, name: str) -> Iterator[None]:
    """Exit the process, saying where it stood, if the block shows no progress for that long."""
    watchdog = Watchdog(seconds, name)

    def watch(ended: threading.Event) -> None:
        watchdog.arm()
        while not ended.wait(seconds / TICKS):
            watchdog.tick()
            watchdog.arm()
        faulthandler.cancel_dump_traceback_later()

    with run_beside(watch):
        yield
