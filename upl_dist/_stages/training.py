"""The stages that train: here, in workers that we start, or as one of a launcher's workers."""

import contextlib
import logging
from typing import TYPE_CHECKING, Any, Literal

from upl_dist._base.errors import JobFailed, UplError
from upl_dist._base.launcher import (
    find_launch_fault,
    has_rendezvous,
    is_leader,
    is_worker,
    may_have_peers,
    read_launch,
)
from upl_dist._base.locations import format_location
from upl_dist._config import Config, override
from upl_dist._launching.file_rendezvous import get_rendezvous_folder
from upl_dist._launching.launch import launch
from upl_dist._stages.resources import Resources
from upl_dist._stages.warm_start import fingerprint_warm_start, has_lost_start
from upl_dist._store.checkpoints import remove_checkpoints, remove_finished_checkpoints
from upl_dist._store.manifest import ModelStage, Plan
from upl_dist._store.run import Run
from upl_dist._store.warnings import collect_warnings, record_warnings
from upl_dist._toolchain import horovod

if TYPE_CHECKING:
    from upl_dist._spark.workers.barrier import BarrierGroup


log = logging.getLogger(__name__)

Where = Literal["here", "executors", "executors if able"]


class Training:
    def __init__(self, resources: Resources, workers: int, where: Where, min_workers: int) -> None:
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
        self._resources, self._where = resources, where
        self._on_executors: BarrierGroup | None = None
        self._warnings: list[str] = []

    def reserve_workers(self) -> None:
        """Before Spark's stages, so that executors which cannot train are found early."""
        if self._where != "here":
            with collect_warnings() as self._warnings:
                self._enlist_executors()
        elif self._workers == 1:
            self._resources.soon_needed.append("upl_dist._training.worker")
        else:
            horovod.require_a_gpu_each(self._workers)

    def skip(self, stage: ModelStage, run: Run, config: Config) -> None:
        _check_launch()
        log.info("%s: not needed for %s.", stage, config.method)
        if is_leader():
            self._resources.lock(run).store(config)
            remove_checkpoints(run, stage)

    def fit(self, stage: ModelStage, run: Run, config: Config) -> None:
        _check_launch()
        if is_worker():
            self._fit_as_worker(stage, run, config)
        elif due := self._plan_fit(stage, run, config):
            config, plan = due
            with record_warnings(run, plan, self._warnings):
                if self._on_executors:
                    self._on_executors.fit(run, config, plan)
                elif self._workers > 1:
                    launch(self._workers, run, config, plan)
                else:
                    _fit_alone(run, config, plan)
            run.store(config)

    def _enlist_executors(self) -> None:
        from upl_dist._spark.session.opening import shorten_errors
        from upl_dist._spark.workers.barrier import BarrierGroup

        self._resources.begin_spark_stage("prepare")
        spark = self._resources.spark
        try:
            with shorten_errors():
                self._on_executors = BarrierGroup(spark, self._workers, self._min_workers)
        except UplError as error:
            if self._where == "executors" or not horovod.is_ready():
                raise
            log.warning("%s Until then, the workers run on the driver.", error)

    def _fit_as_worker(self, stage: ModelStage, run: Run, config: Config) -> None:
        from upl_dist._training.cluster.joining import join
        from upl_dist._training.cluster.process_group import ProcessGroup
        from upl_dist._training.worker import fit

        if self._workers > 1:
            raise UplError(
                f"{read_launch().launcher} has set the number of workers. Leave out --workers."
            )
        if is_leader() and not has_rendezvous():
            self._resources.lock(run)  # Or two jobs' leaders could open the same rendezvous.
        try:
            join(get_rendezvous_folder(run, stage))
        except JobFailed:
            # Kubernetes replaces a pod that was lost at the very end, and none that succeeded.
            with contextlib.suppress(UplError):
                plan = run.plan(stage, config, fingerprint_warm_start(stage, config, run.uri))
                if not self._resources.is_due(run, plan):
                    if is_leader():
                        self._close_finished(run, config, plan)
                    return
            raise
        group = ProcessGroup(config.train.threads)

        def plan_as_leader() -> list[dict[str, Any]] | None:
            due = self._plan_fit(stage, run, config)
            return [part.model_dump(mode="json") for part in due] if due else None

        with group.watch_progress():
            # The leader's settings hold. Another may have read the run's before they were stored.
            if job := group.leader(plan_as_leader):
                fit(group, run, Config(**job[0]), Plan(**job[1]))
                if group.leads:
                    run.store(config)

    def _plan_fit(self, stage: ModelStage, run: Run, config: Config) -> tuple[Config, Plan] | None:
        """The settings to train with and their plan, unless the stage is up to date."""
        plan = self._resources.lock(run).plan(
            stage, config, fingerprint_warm_start(stage, config, run.uri)
        )
        for earlier in plan.upstream:
            run.check_files(run.completed(earlier))
        if not self._resources.is_due(run, plan):
            self._close_finished(run, config, plan)
            return None
        if has_lost_start(config, run.uri):
            start = format_location(str(config.train.warm_start))
            log.info("%s: %s has been removed, so this starts cold.", stage, start)
            config = override(config, {"train.warm_start": None})
            plan = run.plan(stage, config)
        return config, plan

    def _close_finished(self, run: Run, config: Config, plan: Plan) -> None:
        """Do what a job that died just after publishing has left undone."""
        run.store(config)
        remove_finished_checkpoints(run, plan)


def _check_launch() -> None:
    if fault := find_launch_fault():
        raise UplError(fault)


def _fit_alone(run: Run, config: Config, plan: Plan) -> None:
    from upl_dist._training.cluster.process_group import ProcessGroup
    from upl_dist._training.worker import fit

    if may_have_peers():
        log.warning(
            "This pod of an Indexed Job trains alone. To make the pods one process group, set "
            "HOROVOD_SIZE to the Job's completions; if each has its own run, to 1."
        )
    fit(ProcessGroup(config.train.threads), run, config, plan)
