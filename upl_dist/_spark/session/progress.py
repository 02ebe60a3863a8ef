"""A bar of Spark's tasks, for a terminal or a notebook."""

import contextlib
import threading
from collections.abc import Iterator

from py4j.protocol import Py4JError
from pyspark.sql import SparkSession

from upl_dist._base.console import make_progress_bar, shows_bars
from upl_dist._base.threads import run_beside


@contextlib.contextmanager
def show_progress(spark: SparkSession, label: str) -> Iterator[None]:
    if not shows_bars():
        yield
        return
    tracker = spark.sparkContext.statusTracker()

    def watch(ended: threading.Event) -> None:
        with (
            make_progress_bar(label, 0, " tasks") as shown,
            contextlib.suppress(Py4JError, OSError),
        ):
            while not ended.wait(0.5):
                if stages := list(
                    filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
                ):
                    shown.total = sum(stage.numTasks for stage in stages)
                    shown.n = sum(stage.numCompletedTasks for stage in stages)
                shown.refresh()

    with run_beside(watch):
        yield
