"""What the stages of one command share: a Spark session, started at most once, and locks."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING

from upl_dist._base.errors import UplError
from upl_dist._base.launcher import (
    is_worker,
    read_launch,
)
from upl_dist._store.lock import hold_lock
from upl_dist._store.manifest import Plan
from upl_dist._store.pointer import list_recorded_pointers
from upl_dist._store.run import Run

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


Location = str | os.PathLike[str]


class Resources(contextlib.ExitStack):
    """It holds them until its `with` block ends."""

    def __init__(self, force: bool = False) -> None:
        """`force` redoes stages that are up to date."""
        super().__init__()
        self._force = force
        self._locked: set[Run] = set()
        self.soon_needed: list[str] = []
        """Modules to import while Spark starts."""
        self.last_in_process = False
        """Whether the process ends with this work, so that a JVM may be set up for that alone."""
        self.has_small_inputs = False

    @cached_property
    def spark(self) -> "SparkSession":
        from upl_dist._spark.session.opening import open_spark_session

        # Starting a JVM leaves this process idle, and these take about as long to import.
        with ThreadPoolExecutor(1) as background:
            background.map(import_module, self.soon_needed)
            return self.enter_context(
                open_spark_session(self.last_in_process and self.has_small_inputs)
            )

    def lock(self, run: Run) -> Run:
        if run not in self._locked:
            self.enter_context(hold_lock(run))
            self._locked.add(run)
        return run

    def begin_spark_stage(self, stage: str) -> None:
        if is_worker():
            launcher, _, size, _ = read_launch()
            raise UplError(
                f"{launcher} started {size} processes, and {stage} needs one. Launch only the "
                "training stages so. If each process has a run of its own, set HOROVOD_SIZE=1."
            )
        self.start_spark_if_yarn_waits()

    def start_spark_if_yarn_waits(self) -> None:
        """YARN fails a driver that ends without a SparkContext, even one with nothing to do."""
        if "SPARK_YARN_STAGING_DIR" in os.environ and "PYSPARK_GATEWAY_PORT" in os.environ:
            _ = self.spark

    def is_due(self, run: Run, plan: Plan) -> bool:
        if self._force:
            return True
        if run.is_done(plan):
            return False
        if plan.stage != "calibrate":
            _refuse_if_served(run, plan)
        return True


def _refuse_if_served(run: Run, plan: Plan) -> None:
    """Its next model would be served without a check."""
    for pointer in list_recorded_pointers(run):
        if pointer.names(run):
            raise UplError(
                f"{run} is the current run of {pointer}, and its {plan.stage} stage would be "
                "redone. Train in another folder and promote that, or use --force."
            )
