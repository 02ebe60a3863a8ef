"""Runs stages in a run folder: takes the lock, skips what is current, starts Spark at most once.

Spark and TensorFlow are imported only when a stage needs them.
"""

import contextlib
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from upl_dist._config import Config
from upl_dist._console import quietly
from upl_dist._errors import JobFailed, UplError
from upl_dist._launcher import (
    has_rendezvous,
    is_leader,
    is_worker,
    may_have_peers,
    misplaced,
    place,
)
from upl_dist._locations import absolute
from upl_dist._logs import Log
from upl_dist._logs.frame_log import Frame
from upl_dist._method.weights import METHODS
from upl_dist._spark.sources import Source, fingerprints_of, open_source
from upl_dist._store.lock import locked
from upl_dist._store.manifest import ModelStage, Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._toolchain import horovod
from upl_dist._training.cluster.launch import launch
from upl_dist._training.cluster.meeting import meeting_in

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from upl_dist._spark.barrier import BarrierTeam
    from upl_dist._spark.catalogue_rows import CatalogueSource

log = logging.getLogger(__name__)

Location = str | os.PathLike[str]
Where = Literal["here", "executors", "executors if able"]
_SMALL_LOG = 2**25  # In bytes.


class Pipeline(contextlib.ExitStack):
    """Holds the Spark session and the locks of one command until its `with` block ends."""

    def __init__(
        self, workers: int = 1, force: bool = False, where: Where = "here", min_workers: int = 1
    ) -> None:
        """`where` and `min_workers` are for `all_stages`, which may train on Spark's executors."""
        super().__init__()
        if not hasattr(workers, "__index__") or workers < 1:
            raise UplError(f"The number of workers must be an integer from 1, not {workers!r}.")
        if not hasattr(min_workers, "__index__") or not 1 <= min_workers <= workers:
            raise UplError(
                f"The minimum of workers must be an integer from 1 to their number, {workers}, "
                f"not {min_workers!r}."
            )
        if workers > 1 and where == "here":
            horovod.require()
        self._workers, self._min_workers = int(workers), int(min_workers)
        self._force, self._where = force, where
        self._on_executors: BarrierTeam | None = None
        self._locked: set[Run] = set()
        self.soon_needed: list[str] = []
        """Modules to import while Spark starts."""
        self.last_in_process = False
        """Whether the process ends with this work, so that a JVM may be set up for that alone."""
        self._small_log = False

    @cached_property
    def spark(self) -> "SparkSession":
        from upl_dist._spark.session import spark_session

        # Starting a JVM leaves this process idle, and these take about as long to import.
        with ThreadPoolExecutor(1) as background:
            background.map(import_module, self.soon_needed)
            return self.enter_context(spark_session(self.last_in_process and self._small_log))

    def lock(self, run: Run) -> Run:
        if run not in self._locked:
            self.enter_context(locked(run))
            self._locked.add(run)
        return run

    def all_stages(self, source: Source, out: Location, config: Config) -> Run:
        # Better to find these missing now than after training.
        _warm_source("train", config, absolute(out))
        if config.calibration.sample:
            from upl_dist._calibration.sample import open_sample, read_sample

            with quietly():
                read_sample(open_sample(config.calibration.sample, config.input))
        if self._where != "here":
            self._enlist_executors()
        elif self._workers == 1:
            self.soon_needed.append("upl_dist._training.worker")
        run = self.prepare(source, out, config)
        self.after_prepare(run, run.config())
        return run

    def _enlist_executors(self) -> None:
        from upl_dist._spark.barrier import BarrierTeam
        from upl_dist._spark.session import short_errors

        self._begin_spark_stage("prepare")
        spark = self.spark
        try:
            with short_errors():
                self._on_executors = BarrierTeam(spark, self._workers, self._min_workers)
        except UplError as error:
            if self._where == "executors" or not horovod.is_ready():
                raise
            log.warning("%s Until then, the workers run on the driver.", error)

    def after_prepare(self, run: Run, config: Config) -> None:
        from upl_dist._spark.pairs import affordable_negatives

        affordable_negatives(Prepared(run), config)
        self.fit("relevance", run, config)
        self.pairs(run, config)
        self.fit("train", run, config)
        self.calibrate_as_set(run, config)

    def calibrate(self, run: Run, config: Config, location: str) -> None:
        from upl_dist._calibration.sample import open_sample
        from upl_dist._calibration.stage import calibrate, plan_calibration

        sample = open_sample(location, config.input)
        plan = plan_calibration(self.lock(run), config, sample)
        if self._is_due(run, plan):
            calibrate(run, sample, plan)

    def calibrate_as_set(self, run: Run, config: Config) -> None:
        """A calibration that the setting made goes with the setting. The command's stays."""
        if not is_leader():
            return
        if config.calibration.sample:
            self.calibrate(run, config, config.calibration.sample)
        elif (made := run.manifest("calibrate")) and made.settings["calibration.sample"]:
            from upl_dist._calibration.stage import undo

            undo(self.lock(run))
            log.info("calibrate: undone, as calibration.sample is no longer set.")

    def fingerprints(self, source: Source, config: Config) -> list[Any]:
        """Check the inputs of `prepare`, and say what they now are."""
        found, catalogue = (
            fingerprints_of(self._open(source, config), config),
            self._catalogue(config),
        )
        return [*found, catalogue.fingerprint] if catalogue else found

    def _catalogue(self, config: Config) -> "CatalogueSource | None":
        if not config.features.items:
            return None
        from upl_dist._spark.catalogue_rows import CatalogueSource

        catalogue = CatalogueSource(config, lambda: self.spark)
        self._small_log &= catalogue.size < _SMALL_LOG
        return catalogue

    def _open(self, source: Source, config: Config) -> Any:
        self._small_log = False
        opened = open_source(source, config, lambda: self.spark)
        self._small_log = isinstance(opened, Log) and opened.size < _SMALL_LOG
        return opened

    def prepare(self, source: Source, out: Location, config: Config) -> Run:
        from upl_dist._spark.prepare import prepare
        from upl_dist._spark.progress import watching

        self._begin_spark_stage("prepare")
        config = Run.settings_at(out, config)
        opened = self._open(source, config)
        sources, catalogue = fingerprints_of(opened, config), self._catalogue(config)
        run = self.lock(Run.create(out, config))
        plan = run.plan("prepare", config, sources)
        if self._is_due(run, plan):
            if isinstance(opened, Log | Frame):
                opened.announce(warn_if_unruled=True)
            with contextlib.ExitStack() as stack:
                if isinstance(opened, Frame):
                    opened = stack.enter_context(opened.copied_to(run))
                stack.enter_context(watching(self.spark, "prepare"))
                prepare(self.spark, opened, run, config, plan)
        run.store(config)
        if catalogue and self._is_due(
            run, plan := run.plan("features", config, catalogue.fingerprint)
        ):
            from upl_dist._spark.features import encode

            with watching(self.spark, "features"):
                encode(self.spark, catalogue, run, config.features, plan)
        return run

    def pairs(self, run: Run, config: Config) -> None:
        from upl_dist._spark.pairs import affordable_negatives, plan_pairs, write_pairs
        from upl_dist._spark.progress import watching

        self._begin_spark_stage("pairs")
        plan = plan_pairs(self.lock(run), config)
        if self._is_due(run, plan):
            affordable_negatives(Prepared(run), config)
            with watching(self.spark, "pairs"):
                write_pairs(self.spark, run, config, plan)
        run.store(config)

    def fit(self, stage: ModelStage, run: Run, config: Config) -> None:
        """Train in this process, in workers that it starts, or as one of a launcher's workers."""
        if fault := misplaced():
            raise UplError(fault)
        if stage == "relevance" and not METHODS[config.method].needs_gamma:
            log.info("relevance: not needed for %s.", config.method)
            if is_leader():
                self.lock(run).store(config)
        elif is_worker():
            self._fit_as_worker(stage, run, config)
        elif plan := self._plan_fit(stage, run, config):
            if self._on_executors:
                self._on_executors.fit(run, config, plan)
            elif self._workers > 1:
                launch(self._workers, run, config, plan)
            else:
                from upl_dist._training.worker import Team, fit

                if may_have_peers():
                    log.warning(
                        "This pod of an Indexed Job trains alone. To make the pods one team, set "
                        "HOROVOD_SIZE to the Job's completions; if each has its own run, to 1."
                    )
                fit(Team(config.train.threads), run, config, plan)
            run.store(config)
        if stage == "train" and config.train.warm_start and is_leader():
            from upl_dist._features.additions import carry_over

            carry_over(self.lock(run), config.train.warm_start)

    def _fit_as_worker(self, stage: ModelStage, run: Run, config: Config) -> None:
        from upl_dist._training.cluster.joining import join
        from upl_dist._training.worker import Team, fit

        if self._workers > 1:
            raise UplError(
                f"{place().launcher} has set the number of workers. Leave out --workers."
            )
        if is_leader() and not has_rendezvous():
            self.lock(run)  # Or two jobs' leaders could call the same meeting.
        try:
            join(meeting_in(run, stage))
        except JobFailed:
            # Kubernetes replaces a pod that was lost at the very end, and none that succeeded.
            with contextlib.suppress(UplError):
                plan = run.plan(stage, config, _warm_source(stage, config, run.uri))
                if not self._is_due(run, plan):
                    if is_leader():
                        run.store(config)
                    return
            raise
        team = Team(config.train.threads)

        def planned() -> list[dict[str, Any]] | None:
            plan = self._plan_fit(stage, run, config)
            return [own.model_dump(mode="json") for own in (config, plan)] if plan else None

        with team.watched():
            # The leader's settings hold. Another may have read the run's before they were stored.
            if job := team.leader(planned):
                fit(team, run, Config(**job[0]), Plan(**job[1]))
                if team.leads:
                    run.store(config)

    def _plan_fit(self, stage: ModelStage, run: Run, config: Config) -> Plan | None:
        plan = self.lock(run).plan(stage, config, _warm_source(stage, config, run.uri))
        for earlier in plan.upstream:
            run.check_files(run.completed(earlier))
        if self._is_due(run, plan):
            return plan
        run.store(config)
        return None

    def _begin_spark_stage(self, stage: str) -> None:
        if is_worker():
            launcher, _, size, _ = place()
            raise UplError(
                f"{launcher} started {size} processes, and {stage} needs one. Launch only the "
                "training stages so. If each process has a run of its own, set HOROVOD_SIZE=1."
            )
        self.start_spark_if_yarn_waits()

    def start_spark_if_yarn_waits(self) -> None:
        """YARN fails a driver that ends without a SparkContext, even one with nothing to do."""
        if "SPARK_YARN_STAGING_DIR" in os.environ and "PYSPARK_GATEWAY_PORT" in os.environ:
            _ = self.spark

    def _is_due(self, run: Run, plan: Plan) -> bool:
        return self._force or not run.is_done(plan)


def _warm_source(stage: ModelStage, config: Config, own: str) -> Any:
    """What a warm start would begin from. A run that starts from itself depends on no other."""
    if not config.train.warm_start:
        return None
    try:
        earlier = Run.open(config.train.warm_start)
        earlier.completed("train")
    except UplError as error:
        raise UplError(f"train.warm_start: {error}") from None
    manifest = earlier.manifest(stage)
    return manifest.digest if manifest and earlier.uri != own else None
