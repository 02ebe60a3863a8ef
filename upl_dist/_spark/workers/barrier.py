"""Trains on a session's executors, with a barrier task for each worker.

Spark does not retry a job whose last stage is a barrier. This does, and the workers then resume.
"""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Iterator
from functools import partial

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from upl_dist._base.errors import JobFailed
from upl_dist._base.threads import run_beside
from upl_dist._config import Config
from upl_dist._launching.worker_job import Cause, Mailbox, WorkerJob
from upl_dist._spark.session.opening import shorten_error
from upl_dist._spark.session.scratch import open_scratch, require_visible
from upl_dist._spark.workers.executors import PATIENCE, await_slots, count_slots, require_able
from upl_dist._spark.workers.worker_task import work
from upl_dist._store.checkpoints import name_checkpoint_folder, read_progress
from upl_dist._store.folder import Damaged
from upl_dist._store.manifest import Plan
from upl_dist._store.run import Run, name_manifest

log = logging.getLogger(__name__)

_ATTEMPTS, _USUAL_ATTEMPTS = "spark.stage.maxConsecutiveAttempts", 4
# For Spark to notice which executor has gone, and for the other tasks to say why they ended.
_SECONDS_TO_SETTLE = 2


class BarrierGroup:
    def __init__(self, spark: SparkSession, workers: int, least: int) -> None:
        """Raises unless the executors could now train with that many workers."""
        require_able(spark, workers)
        log.info(
            "The workers will run on Spark's executors, with the cores of spark.task.cpus and any "
            "GPU of spark.task.resource.gpu.amount."
        )
        self._spark, self._most, self._least, self._size = spark, workers, least, workers

    def fit(self, run: Run, config: Config, plan: Plan) -> None:
        require_visible(self._spark, run, "run.json")
        attempts = int(self._spark.sparkContext.getConf().get(_ATTEMPTS) or _USUAL_ATTEMPTS)
        manifest, checkpoints = name_manifest(plan.stage), name_checkpoint_folder(plan.stage)
        published = _read_if_there(run, manifest)
        saved, fruitless = read_progress(run, checkpoints), 0
        with open_scratch(run) as scratch:
            while True:
                self._count_workers(plan.stage)
                mailbox = Mailbox(scratch.child(uuid.uuid4().hex))
                loss = self._attempt(WorkerJob.of(run, config, plan, mailbox), mailbox)
                if not loss or _read_if_there(run, manifest) != published:
                    return
                before, saved = saved, read_progress(run, checkpoints)
                fruitless = fruitless + 1 if saved == before else 0
                if fruitless >= attempts:
                    raise JobFailed(
                        f"{fruitless} attempts in a row have saved no checkpoint, and {_ATTEMPTS} "
                        f"allows no more. The last ended so: {loss}"
                    )
                log.warning("%s: trying again from the last checkpoint. %s", plan.stage, loss)

    def _count_workers(self, stage: str) -> None:
        size = min(await_slots(self._spark, self._size), self._most)
        if size < self._least:
            raise JobFailed(
                f"Spark has slots left for {size} of {self._most} workers, and the minimum is "
                f"{self._least}. The same command resumes; {PATIENCE} allows longer for new ones."
            )
        if size < self._size:
            log.warning("%s: going on with %d of %d workers.", stage, size, self._most)
        self._size = size

    def _attempt(self, job: WorkerJob, mailbox: Mailbox) -> str | None:
        """Returns what was lost, if another attempt could succeed."""
        tasks = self._spark.sparkContext.parallelize(range(self._size), self._size).barrier()
        with self._attend_to(mailbox) as shrunk:
            try:
                tasks.mapPartitions(partial(work, job)).collect()
            except (Py4JError, PySparkException) as error:
                time.sleep(_SECONDS_TO_SETTLE)
                cause, reported = mailbox.error() or (None, None)
                if cause is Cause.ERROR and reported and not isinstance(reported, JobFailed):
                    raise reported from None
                said = str(error)
                if not (shrunk.is_set() or "barrier" in said.partition("\tat ")[0].lower()):
                    raise  # The job was cancelled, or Spark has stopped.
                if reported and cause is not Cause.PEER_LOST:
                    return str(reported)
                lost = shrunk.is_set() or "ExecutorLostFailure" in said
                return "An executor was lost." if lost else str(reported or shorten_error(said))
        return None

    @contextlib.contextmanager
    def _attend_to(self, mailbox: Mailbox) -> Iterator[threading.Event]:
        """Shows the workers' lines. Cancels tasks that would wait for a slot that has gone."""
        context, tag = self._spark.sparkContext, f"upl-{uuid.uuid4().hex}"
        shrunk, warned = threading.Event(), set[str]()

        def show() -> None:
            with contextlib.suppress(OSError, Damaged):
                for level, text in map(mailbox.take_line, mailbox.lines()):
                    if text not in warned:  # Most warnings come from every worker.
                        log.log(level, "%s", text)
                    if level >= logging.WARNING:
                        warned.add(text)

        def attend(ended: threading.Event) -> None:
            while not ended.wait(0.25 if mailbox.is_local else 2):
                show()
                with contextlib.suppress(Py4JError, OSError):
                    if count_slots(self._spark) < self._size:
                        shrunk.set()
                        context.cancelJobsWithTag(tag)

        mailbox.open()
        context.addJobTag(tag)
        try:
            with run_beside(attend):
                yield shrunk
        finally:
            show()
            mailbox.close()
            with contextlib.suppress(Py4JError, OSError):
                context.removeJobTag(tag)


def _read_if_there(run: Run, name: str) -> bytes | None:
    return run.read(name).to_pybytes() if run.exists(name) else None
