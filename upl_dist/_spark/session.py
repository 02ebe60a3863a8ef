"""Borrows or starts a Spark session, and turns its failures into short errors."""

import contextlib
import logging
import os
import re
import shlex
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
from upl_dist._toolchain.checks import require_java

log = logging.getLogger(__name__)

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
        session = borrowed or _start()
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
        if "OutOfMemoryError" in text:
            raise JobFailed(
                "Spark ran out of memory. Set SPARK_DRIVER_MEMORY=4g or more on one machine, "
                "or --executor-memory on a cluster."
            ) from None
        causes = re.findall(r"^[\w.: ]*(?:Error|Exception): .+", text, re.MULTILINE)
        cause = causes[-1] if causes else text.strip().partition("\n")[0]
        raise JobFailed(f"Spark failed: {cause[:400]} (UPL_DEBUG=1 shows the trace).") from None


def over_buckets(
    spark: SparkSession, count: int, task: Callable[[Iterable[int]], Iterable[T]]
) -> "RDD[T]":
    """Give each task several buckets, since it must first load the item table."""
    context = spark.sparkContext
    tasks = max(2 * context.defaultParallelism, count // 16)
    return context.parallelize(range(count), min(count, tasks)).mapPartitions(task)


def _start() -> SparkSession:
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    builder = SparkSession.builder
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return builder.getOrCreate()  # spark-submit has started and configured the JVM.
    require_java()
    log.info("Starting Spark.")
    options = os.environ.get("SPARK_SUBMIT_OPTS", "")
    if "log4j" not in options and not os.environ.get("UPL_DEBUG"):
        quiet = shlex.quote(f"-Dlog4j2.configurationFile={_PACKAGE}/_spark/quiet.properties")
        os.environ["SPARK_SUBMIT_OPTS"] = f"{options} {quiet}"
    session = (
        builder.appName("upl")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    context = session.sparkContext
    if not context.getConf().contains("spark.sql.shuffle.partitions") and _is_local(session):
        # The default of 200 suits a cluster; on one machine it is mostly overhead.
        session.conf.set("spark.sql.shuffle.partitions", 4 * context.defaultParallelism)
    return session


def _is_local(session: SparkSession) -> bool:
    return re.fullmatch(r"local(\[.*\])?", session.sparkContext.master or "") is not None


def _ship_package(session: SparkSession, scratch: Path) -> None:
    """Send this very code to the executors, which then need only its dependencies."""
    context = session.sparkContext
    archive = scratch / "upl_dist.zip"
    if _is_local(session) or any(name.endswith(archive.name) for name in context.listFiles):
        return
    with zipfile.ZipFile(archive, "w") as zipped:
        for source in _PACKAGE.rglob("*.py"):
            zipped.write(source, source.relative_to(_PACKAGE.parent))
    context.addPyFile(str(archive))
