"""Starts a Spark of our own, when spark-submit has not."""

import contextlib
import logging
import os
import re
import shlex
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyspark
from pyspark.sql import SparkSession

from upl_dist._toolchain.checks import require_java

log = logging.getLogger(__name__)

_QUIET = Path(__file__).with_name("quiet.properties")
# A JVM that lives for seconds is never repaid by the optimising compiler, or by a concurrent
# collector. Spark's own configuration overrides the property.
_BRIEF = (
    "-XX:TieredStopAtLevel=1 -XX:+UseParallelGC -XX:InitialRAMPercentage=5 "
    "-Dspark.sql.inMemoryColumnarStorage.compressed=false"
)
_NOTICES = re.compile(
    rb"WARNING: Using incubator modules|Setting default log level|To adjust logging level"
    rb"|(NOTE: )?Picked up \w*JAVA\w*OPTIONS"
)


def start(brief: bool = False) -> SparkSession:
    """`brief` says that the JVM will see few rows before this process ends."""
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    builder = SparkSession.builder
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        # spark-submit has started and configured the JVM.
        return _exit_on_fatal_errors(builder.getOrCreate())
    require_java()
    log.info("Starting Spark.")
    options = os.environ.get("SPARK_SUBMIT_OPTS", "")
    if "log4j" not in options and not os.environ.get("UPL_DEBUG"):
        quiet = shlex.quote(f"-Dlog4j2.configurationFile={_QUIET}")
        options = f"{options} {quiet}"
    builder = builder.appName("upl").config("spark.ui.enabled", "false")
    if brief and not _has_own_options(options):
        options = f"{_BRIEF} {options}"
    os.environ["SPARK_SUBMIT_OPTS"] = options
    with _filter_notices():
        session = builder.config("spark.ui.showConsoleProgress", "false").getOrCreate()
    context = session.sparkContext
    if not context.getConf().contains("spark.sql.shuffle.partitions") and is_local(session):
        # The default of 200 suits a cluster; on one machine it is mostly overhead.
        session.conf.set("spark.sql.shuffle.partitions", 4 * context.defaultParallelism)
    return _exit_on_fatal_errors(session)


def _exit_on_fatal_errors(session: SparkSession) -> SparkSession:
    """Spark does this for executors. A driver that lost a thread to one would wait for ever."""
    jvm: Any = session.sparkContext._jvm
    if jvm.Thread.getDefaultUncaughtExceptionHandler() is None:
        handler = jvm.org.apache.spark.util.SparkUncaughtExceptionHandler(False)
        jvm.Thread.setDefaultUncaughtExceptionHandler(handler)
    return session


def _has_own_options(options: str) -> bool:
    """Whether the user may have tuned the JVM, which refuses to start with two collectors."""
    names = "JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "PYSPARK_SUBMIT_ARGS"
    given = " ".join([options, *(os.environ.get(name, "") for name in names)])
    home = os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent
    return "-X" in given or "SPARK_CONF_DIR" in os.environ or Path(home, "conf").exists()


def is_local(session: SparkSession) -> bool:
    return is_local_master(session.sparkContext.master)


def is_local_master(master: str | None) -> bool:
    return re.fullmatch(r"local(\[.*\])?", master or "") is not None


@contextlib.contextmanager
def _filter_notices() -> Iterator[None]:
    """A JVM that starts here gets a filtered stderr, as no setting turns these notices off."""

    def forward() -> None:
        with open(source, "rb") as lines, open(stderr, "wb", buffering=0) as shown:
            for line in lines:
                if not _NOTICES.match(line):
                    with contextlib.suppress(OSError):
                        shown.write(line)

    stderr, (source, sink) = os.dup(2), os.pipe()
    threading.Thread(target=forward, daemon=True).start()
    os.dup2(sink, 2)
    try:
        yield
    finally:
        os.dup2(stderr, 2)
        os.close(sink)
