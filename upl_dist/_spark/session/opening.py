"""Borrows or starts a Spark session, and turns its failures into short errors."""

import atexit
import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from py4j.protocol import Py4JError
from pyspark import RDD, SparkConf, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql.utils import is_remote

from upl_dist._base.errors import JobFailed, UplError
from upl_dist._spark.session.starting import is_local, is_local_master, start

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[2]
_ARCHIVE = "upl_dist.zip"
_DRIVER_GONE = re.compile(
    r"sending or receiving|has gone|refused|shut down|stopped|occurred while calling \S+$"
)
_OUT_OF_MEMORY, _SECONDS_TO_EXIT = 52, 10

_starting = threading.Lock()
_users: dict[SparkSession, int] = {}
"""The session that we started, and how many threads are at work in it."""


@contextlib.contextmanager
def open_spark_session(brief: bool = False) -> Iterator[SparkSession]:
    """This process's session if any thread has made one, else a new one that ends with its use.

    The master, memory and Python are whatever spark-submit, spark-defaults.conf or the
    environment say. `brief` is for `start`.
    """
    with shorten_errors():
        with _starting:
            if not (session := _find_existing()):
                session = start(brief)
                _users[session] = 0
            if session in _users:
                _users[session] += 1
        try:
            _ship_package(session)
            yield session
        finally:
            with _starting:
                _leave(session)


def has_cluster() -> bool:
    """Whether this process has a session with executors, or spark-submit will give it one."""
    if SparkContext._active_spark_context is None:
        if "PYSPARK_GATEWAY_PORT" not in os.environ:
            return False
        SparkContext._ensure_initialized()
        return not is_local_master(SparkConf().get("spark.master") or "local")
    return not is_local_master(SparkContext._active_spark_context.master)


def _find_existing() -> SparkSession | None:
    if is_remote():
        raise UplError(
            "This is a Spark Connect session, which has no SparkContext. Run the jobs with "
            "spark-submit, or in a classic session."
        )
    # The active session is a thread's own, and the context is the process's.
    if SparkContext._active_spark_context is None:
        return None
    return (
        next(iter(_users), None)
        or SparkSession.getActiveSession()
        or SparkSession.builder.getOrCreate()
    )


def _leave(session: SparkSession) -> None:
    if session in _users:
        _users[session] -= 1
        if not _users[session]:
            del _users[session]
            with contextlib.suppress(Py4JError, OSError):
                session.stop()


@contextlib.contextmanager
def shorten_errors() -> Iterator[None]:
    """Recover a task's own error from the Java trace that Spark wraps it in."""
    try:
        yield
    except (Py4JError, PySparkException, ConnectionError) as error:
        if os.environ.get("UPL_DEBUG"):
            raise
        try:
            text = str(error)
        except (Py4JError, OSError):
            text = "its driver has gone"
        raise shorten_error(text + _explain_end_of_driver(text)) from None


def _explain_end_of_driver(text: str) -> str:
    """A JVM that we started says by its exit code alone that it ran out of memory."""
    process = getattr(SparkContext._gateway, "proc", None)
    if process and _DRIVER_GONE.search(text):
        with contextlib.suppress(subprocess.TimeoutExpired):
            if process.wait(_SECONDS_TO_EXIT) == _OUT_OF_MEMORY:
                return "\nOutOfMemoryError"
    return ""


def shorten_error(text: str) -> UplError:
    """The error that Spark's account of a failure comes down to."""
    if ours := re.search(r"^upl_dist\.[\w.]+\.(\w+): (.+)", text, re.MULTILINE):
        return (JobFailed if ours[1] == JobFailed.__name__ else UplError)(ours[2])
    if fault := _explain_wrong_python(text):
        return UplError(
            f"Spark's executors {fault}. Set PYSPARK_PYTHON or spark.pyspark.python to a "
            f"Python {sys.version_info.major}.{sys.version_info.minor} that has upl_dist "
            "installed on every host, or ship one with --archives."
        )
    if unfit := re.search(r"(?:\[UNSUPPORTED_PACKAGE_VERSION\]|\bImportError:) (.+)", text):
        return UplError(
            f"Spark cannot use the installed packages: {unfit[1].rstrip('.')}. Fix that for the "
            "driver and for the executors."
        )
    if "OutOfMemoryError" in text:
        return JobFailed(
            "Spark ran out of memory. Set SPARK_DRIVER_MEMORY=4g or more on one machine, "
            "or --executor-memory on a cluster."
        )
    causes = re.findall(r"^[\w.: ]*(?:Error|Exception): .+", text, re.MULTILINE)
    cause = causes[-1] if causes else text.strip().partition("\n")[0]
    return JobFailed(f"Spark failed: {cause[:400]} (UPL_DEBUG=1 shows the trace).")


def _explain_wrong_python(text: str) -> str | None:
    for pattern, fault in (
        (r"Python in worker has different version:? \(?(\d+(?:\.|, )\d+)", "run Python {}"),
        (r"No module named '?([\w.]+)", "lack the module {}"),
        (r"\[PACKAGE_NOT_INSTALLED\] (\w+)", "lack {}"),
        (r'Cannot run program "([^"]*)"', "cannot run {}"),
    ):
        if found := re.search(pattern, text):
            return fault.format(found[1].replace(", ", "."))
    return None


def map_buckets(
    spark: SparkSession, count: int, task: Callable[[Iterable[int]], Iterable[T]]
) -> "RDD[T]":
    """Give each task several buckets, since it must first load the item table."""
    context = spark.sparkContext
    tasks = max(2 * context.defaultParallelism, count // 16)
    return context.parallelize(range(count), min(count, tasks)).mapPartitions(task)


def _ship_package(session: SparkSession) -> None:
    """Send this very code to the executors, which then need only its dependencies."""
    context = session.sparkContext
    with _starting:
        if is_local(session) or any(name.endswith(_ARCHIVE) for name in context.listFiles):
            return
        # An executor that starts later fetches it too, or fails every task of the session.
        scratch = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        with zipfile.ZipFile(Path(scratch, _ARCHIVE), "w") as zipped:
            for source in _PACKAGE.rglob("*"):
                if source.suffix in (".py", ".cc", ".h"):
                    zipped.write(source, source.relative_to(_PACKAGE.parent))
        context.addPyFile(str(Path(scratch, _ARCHIVE)))
