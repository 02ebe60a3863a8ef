"""The training loop: epochs made of rounds, each ending with an exchange of item changes."""

import logging
import math
import time
from concurrent.futures import Future

import numpy as np

from upl_dist._base.errors import Interrupted
from upl_dist._method import Array
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import Epoch
from upl_dist._training.cluster.choice import choose_layout
from upl_dist._training.cluster.devices import name_device
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.feed.chunks import assign_buckets, count_rows_by_bucket
from upl_dist._training.feed.epoch import EpochPairs
from upl_dist._training.loop.device_memory import require_room
from upl_dist._training.loop.item_features import ItemFeatures
from upl_dist._training.loop.job import MAIN_TRAINING, Job, Phase
from upl_dist._training.loop.progress import Progress, report_epoch
from upl_dist._training.loop.task import Task
from upl_dist._training.selection.shrinkage import choose_shrinkage
from upl_dist._training.selection.validation import VALIDATORS
from upl_dist._training.state.checkpoints import Checkpoints, State
from upl_dist._training.state.initial_weights import initialise
from upl_dist._training.state.table_files import LARGEST_SANE, explain_divergence
from upl_dist._training.state.tables import Tables
from upl_dist._training.state.warm_start import copy_vectors
from upl_dist._training.steps.choice import choose_step
from upl_dist._training.steps.fused import FusedStep
from upl_dist._training.steps.ops import OpsStep

log = logging.getLogger(__name__)

_BUSY_GPU = 16_384


class Trainer:
    """One worker's part in fitting a task. Every worker must make the same calls."""

    def __init__(
        self, task: Task, prepared: Prepared, job: Job, phase: Phase = MAIN_TRAINING
    ) -> None:
        self.task, self.prepared, self.job, self.phase = task, prepared, job, phase
        self.group = group = job.group
        self._read_ahead = group.has_gpu or not prepared.run.is_local
        layout, self._layout_reason = choose_layout(task, group.size)
        with group.together():
            rows = count_rows_by_bucket(task.source.pieces(0), len(prepared.buckets))
            self._owners = assign_buckets(rows, group.size)
            buckets = np.flatnonzero(self._owners == group.rank).tolist()
            if group.has_gpu:
                require_room(task, prepared.buckets, group.size)
            fused, self._step_reason = choose_step(task.settings, group.has_gpu)
            self.tables = Tables(task, prepared, buckets, layout(task, prepared, group, fused))
            variables, most = self.tables.variables, int(np.bincount(self._owners, rows).max())
            self.step = (
                FusedStep(task, variables, group.threads)
                if fused
                else OpsStep(task, variables, most)
            )
            self._layers = self.tables.layers and Replica(self.tables.layers, group)
        self.validator = VALIDATORS[task.measure](task, prepared, self.tables, group)
        self.features = None
        if task.shrinkage is not None:
            self.features = ItemFeatures(prepared, self.tables.layout, group)
        self.checkpoints = Checkpoints(job, phase.folder, self.tables)
        resumed = self.checkpoints.resume()
        self.state = resumed or State()
        task.schedule.history = self.state.history
        task.schedule.incomparable = self.state.incomparable
        with group.together():
            if resumed:
                what = f" the {phase.name}" if phase.name else ""
                log.info("%s: resuming%s in epoch %d.", task.stage, what, len(resumed.history) + 1)
            else:
                self._initialise()
            prepared.release()
        self._last_save = time.monotonic()

    def _initialise(self) -> None:
        task, prepared = self.task, self.prepared
        initialise(task, prepared, self.tables)
        if earlier := task.starts_from:
            items = copy_vectors(earlier, task, prepared, self.tables)
            if self.phase.reports_epochs:
                shared = f"{items} of {prepared.n_items} items"
                log.info("%s: %s start from %s.", task.stage, shared, earlier.run)

    def announce(self) -> None:
        """Say how it trains, and why."""
        stage, rows, group = self.task.stage, self.step.rows, self.group
        workers = f"workers: {group.size}, threads each: {group.threads}, device: {name_device()}"
        items = f"items {self.tables.layout.name}, {self._layout_reason}"
        log.info("%s: %s step; %s; %s.", stage, self.step.name, workers, items)
        what = f"TensorFlow ops on {rows:,} pairs at a time" if rows else "the fused op"
        log.info("%s: the step is %s, %s.", stage, what, self._step_reason)
        if group.has_gpu and rows and self.task.settings.batch <= rows < _BUSY_GPU:
            log.warning("Steps so small leave a GPU idle. Set train.batch=%d or more.", _BUSY_GPU)

    def train(self) -> None:
        """To the end, after which the tables can only be read."""
        while not self.task.schedule.is_finished:
            self.train_epoch()
        self.group.each(self.checkpoints.wait_for_disk)  # What comes next may remove the files.
        self.tables.layout.end_training()
        if self.task.negative_sampler:
            self.task.negative_sampler.close()

    def train_epoch(self) -> None:
        """Train one epoch, or what a checkpoint left of it; then validate and checkpoint."""
        state, epoch = self.state, len(self.state.history)
        pieces = self.task.source.pieces(epoch)
        rows = count_rows_by_bucket(pieces, len(self._owners))
        if not state.rounds_left:
            state.done, state.sums = [0] * len(rows), {}
        done, most = np.array(state.done), int(np.bincount(self._owners, rows).max())
        by_thread = self._assign_threads(rows)
        micro_batches = bool(self.task.sharing) and self.step.wants_micro_batches
        pairs = EpochPairs(epoch, pieces, most, by_thread, done, self._read_ahead, micro_batches)
        self.tables.layout.begin_epoch(pairs, state)
        progress = Progress(
            f"{self.phase.name or self.task.stage} epoch {epoch + 1}",
            int(rows.sum()),
            sum(state.done),
        )
        try:
            while True:
                stop, save = self._train_round(done, progress)
                if not state.rounds_left:
                    break
                if stop or save:
                    mine = np.where(self._owners == self.group.rank, done, 0)
                    state.done = self.group.total(mine).astype(int).tolist()
                    self._checkpoint(stop)
        finally:
            progress.close()
        self._close_epoch()
        if stop or save or self.phase.saves_each_epoch:
            self._checkpoint(stop)

    def restore_best(self) -> None:
        if self.state.best_epoch != len(self.state.history):
            self.checkpoints.load(self.state.best_checkpoint)

    def _assign_threads(self, rows: Array) -> list[dict[int, int]]:
        """Each thread reads buckets of its own."""
        spans, threads = self.tables.spans, self.group.threads
        by_thread: list[dict[int, int]] = [{} for _ in range(threads)]
        for bucket, thread in zip(spans, assign_buckets(rows[list(spans)], threads), strict=True):
            by_thread[thread][bucket] = spans[bucket].start
        return by_thread

    def _train_round(self, done: Array, progress: Progress) -> tuple[bool, bool]:
        """Return whether the workers have agreed to stop, and whether to checkpoint."""
        state, layout = self.state, self.tables.layout
        started, before = time.monotonic(), done.sum()
        if self._layers:
            self._layers.begin_round()
        trained: Future[float] = Future()
        with layout.round(state.rounds_left) as work:
            begun = time.monotonic()
            try:
                trained.set_result(self.step.train(work))
            except Exception as error:  # The others hear of it once the blocks have travelled.
                trained.set_exception(error)
            busy = time.monotonic() - begun

        def report() -> tuple[int, float, float, bool, bool]:
            # Vectors of a fixed length never grow, however wild the steps that overwrite them.
            is_wild = self.task.objective.length and self.task.compute_rate(0) >= LARGEST_SANE
            if not math.isfinite(loss := trained.result()) or is_wild:
                raise explain_divergence(self.task.stage)
            due = time.monotonic() - self._last_save >= self.task.settings.checkpoint_seconds
            return int(done.sum() - before), loss, busy, self.job.stop_requested.is_set(), due

        pairs, loss, busy, stop, save = map(sum, zip(*self.group.each(report), strict=True))
        sent = layout.end_round(pairs) + (self._layers.end_round(pairs) if self._layers else 0)
        seconds = time.monotonic() - started
        gained = {"pairs": pairs, "loss": loss, "seconds": seconds, "rounds": 1, "bytes": sent}
        gained["exchange"] = max(0, seconds - busy / self.group.size)
        state.sums = {key: state.sums.get(key, 0.0) + more for key, more in gained.items()}
        state.rounds_left -= 1
        progress.advance(pairs)
        return bool(stop), bool(save)

    def validate(self) -> float | None:
        """The score of the tables as they are. None if no click is held out."""
        return self.validator.score(self.tables.layout.fetch)

    def _shrink_toward_features(self) -> float | None:
        """Returns the shrinkage, which stays as the first epoch had it."""
        shrinkage, history = self.task.shrinkage, self.state.history
        if not self.features or shrinkage is None:
            return None
        predict = self.features.fit()
        if history and history[-1].pull is not None:
            shrinkage = history[-1].pull
        elif self.task.chooses_shrinkage and shrinkage:
            shrinkage = choose_shrinkage(shrinkage, self.features, predict, self.validator)
        self.features.shrink(predict, shrinkage)
        return shrinkage

    def _close_epoch(self) -> None:
        state, sums = self.state, self.state.sums
        shrinkage = self._shrink_toward_features()
        record = Epoch(
            epoch=len(state.history) + 1,
            loss=sums["loss"] / max(1, sums["pairs"]),
            validation=self.validate(),
            pairs=int(sums["pairs"]),
            pairs_per_second=sums["pairs"] * (1 + self.task.shared_negatives) / sums["seconds"],
            seconds=sums["seconds"],
            exchange_seconds=sums["exchange"],
            rounds=int(sums["rounds"]),
            bytes_per_round=int(sums["bytes"] / sums["rounds"]),
            pull=shrinkage,
        )
        if self.task.schedule.is_worth_keeping(record.validation):
            state.best_epoch = record.epoch
            if self.phase.saves_each_epoch:
                state.best_checkpoint = self.checkpoints.next_number
        state.history.append(record)
        with self.group.together():
            if self.group.leads and self.phase.reports_epochs:
                report_epoch(self.job.run, self.task.stage, self.job.plan.identity[:8], record)

    def _checkpoint(self, stop: bool) -> None:
        self.checkpoints.save(self.state)
        self._last_save = time.monotonic()
        if stop:
            self.group.each(self.checkpoints.wait_for_disk)
            raise Interrupted("Stopped on request, after a checkpoint. The same command resumes.")
