"""Sends progress and warnings to stderr as plain lines, from one worker of a job."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from upl_dist._base.errors import hide_secrets
from upl_dist._base.launcher import is_leader

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 30


class Private(str):
    """An argument of a warning that may name a user. Reports leave it out."""


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm = sys.modules.get("tqdm")
        with tqdm.tqdm.external_write_mode(sys.stderr) if tqdm else contextlib.nullcontext():
            print(prefix + hide_secrets(record.getMessage()), file=sys.stderr, flush=True)


def show_log(level: int = logging.INFO) -> None:
    logger = logging.getLogger("upl_dist")
    logger.handlers, logger.propagate = [_Lines()], False
    logger.setLevel(level if is_leader() else logging.ERROR)


def has_reader() -> bool:
    """Whether the log goes to a command's user or to a notebook, and not into a server's own."""
    return any(isinstance(handler, _Lines) for handler in logging.getLogger("upl_dist").handlers)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return bool(ipython and hasattr(ipython.get_ipython(), "kernel"))


@contextlib.contextmanager
def show_notebook_log() -> Iterator[None]:
    """Show progress in a notebook, unless its author has set our logger up."""
    logger = logging.getLogger("upl_dist")
    if not _in_notebook() or logger.handlers or logger.level:
        yield
        return
    show_log()
    try:
        yield
    finally:
        logger.handlers, logger.propagate = [], True
        logger.setLevel(logging.NOTSET)


def shows_bars() -> bool:
    watched = sys.stderr.isatty() or _in_notebook()
    return watched and logging.getLogger("upl_dist").isEnabledFor(logging.INFO)


def make_progress_bar(label: str, total: int, unit: str, **style: Any) -> Any:
    from tqdm import tqdm

    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=not shows_bars(), **style)


def track_progress(steps: Iterable[T], label: str, total: int, unit: str) -> Iterator[T]:
    """A bar for someone who is watching, and otherwise a line in the log now and then."""
    if shows_bars():
        yield from make_progress_bar(label, total, unit, iterable=steps, delay=2)
        return
    said_at = time.monotonic()
    for done, step in enumerate(steps, 1):
        yield step
        if done < total and time.monotonic() - said_at >= _SECONDS_BETWEEN_LINES:
            logging.getLogger("upl_dist").info("%s: %d%% done.", label, 100 * done // total)
            said_at = time.monotonic()


@contextlib.contextmanager
def show_only_warnings() -> Iterator[None]:
    """Show only warnings, for a command that reports on many runs itself."""
    logger = logging.getLogger("upl_dist")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


def quieten_tensorflow() -> None:
    """Call this before importing it: its start-up notices would bury our own messages."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    os.environ.setdefault("HOROVOD_LOG_LEVEL", "fatal")
