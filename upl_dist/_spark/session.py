"""Borrows or starts a Spark session, and turns its failures into short errors."""

import contextlib
import os
import re
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from py4j.protocol import Py4JError
from pyspark import RDD
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from upl_dist._errors import JobFailed, UplError
from upl_dist._spark.starting import is_local, start

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]


@contextlib.contextmanager
def spark_session() -> Iterator[SparkSession]:
    """The caller's active session if there is one, else a new one that ends with the block.

    The master, memory and Python are whatever spark-submit, spark-defaults.conf or the
    environment say.
    """
    borrowed = SparkSession.getActiveSession()
    with tempfile.TemporaryDirectory() as scratch, short_errors():
        session = borrowed or start()
        try:
            _ship_package(session, Path(scratch))
            yield session
        finally:
            if borrowed is None:
                with contextlib.suppress(Py4JError, OSError):
                    session.stop()


@contextlib.contextmanager
def short_errors() -> Iterator[None]:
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
        if ours := re.search(r"^upl_dist\.[\w.]+: (.+)", text, re.MULTILINE):
            raise UplError(ours[1]) from None
        if fault := _wrong_python(text):
            raise UplError(
                f"Spark's executors {fault}. Set PYSPARK_PYTHON or spark.pyspark.python to a "
                f"Python {sys.version_info.major}.{sys.version_info.minor} that has upl_dist "
                "installed on every host, or ship one with --archives."
            ) from None
        if "OutOfMemoryError" in text:
            raise JobFailed(
                "Spark ran out of memory. Set SPARK_DRIVER_MEMORY=4g or more on one machine, "
                "or --executor-memory on a cluster."
            ) from None
        causes = re.findall(r"^[\w.: ]*(?:Error|Exception): .+", text, re.MULTILINE)
        cause = causes[-1] if causes else text.strip().partition("\n")[0]
        raise JobFailed(f"Spark failed: {cause[:400]} (UPL_DEBUG=1 shows the trace).") from None


def _wrong_python(text: str) -> str | None:
    for pattern, fault in (
        (r"Python in worker has different version:? \(?(\d+(?:\.|, )\d+)", "run Python {}"),
        (r"No module named '?([\w.]+)", "lack the module {}"),
        (r"\[PACKAGE_NOT_INSTALLED\] (\w+)", "lack {}"),
        (r'Cannot run program "([^"]*)"', "cannot run {}"),
    ):
        if found := re.search(pattern, text):
            return fault.format(found[1].replace(", ", "."))
    return None


def over_buckets(
    spark: SparkSession, count: int, task: Callable[[Iterable[int]], Iterable[T]]
) -> "RDD[T]":
    """Give each task several buckets, since it must first load the item table."""
    context = spark.sparkContext
    tasks = max(2 * context.defaultParallelism, count // 16)
    return context.parallelize(range(count), min(count, tasks)).mapPartitions(task)


def _ship_package(session: SparkSession, scratch: Path) -> None:
    """Send this very code to the executors, which then need only its dependencies."""
    context = session.sparkContext
    archive = scratch / "upl_dist.zip"
    if is_local(session) or any(name.endswith(archive.name) for name in context.listFiles):
        return
    with zipfile.ZipFile(archive, "w") as zipped:
        for source in _PACKAGE.rglob("*.py"):
            zipped.write(source, source.relative_to(_PACKAGE.parent))
    context.addPyFile(str(archive))
