"""The training loop: epochs made of rounds, each ending with an exchange of item changes."""

import logging
import math
import threading
import time
from concurrent.futures import Future

import numpy as np

from upl_dist._errors import Interrupted
from upl_dist._method import Array
from upl_dist._method.cooling import COOLED, AdaptiveCooling
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import Epoch
from upl_dist._training.cluster.choice import choose_layout
from upl_dist._training.cluster.launch import on_sigterm
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.cluster.team import Team
from upl_dist._training.device_memory import require_room
from upl_dist._training.feed.chunks import assign_buckets, rows_by_bucket
from upl_dist._training.feed.epoch import EpochPairs
from upl_dist._training.item_features import ItemFeatures
from upl_dist._training.progress import Progress, report_epoch
from upl_dist._training.state.checkpoints import Checkpoints, State
from upl_dist._training.state.initial_weights import initialise
from upl_dist._training.state.table_files import diverged
from upl_dist._training.state.tables import Tables
from upl_dist._training.state.warm_start import start_warm
from upl_dist._training.steps.choice import choose_step
from upl_dist._training.steps.fused import FusedStep
from upl_dist._training.steps.ops import OpsStep
from upl_dist._training.task import Task
from upl_dist._training.validation import Validator

log = logging.getLogger(__name__)

_LEAST_GAIN = 0.001
_NOISE = 0.005  # Of a validation score, from one epoch to the next.


class Trainer:
    """One worker's part in fitting a task. Every worker must make the same calls."""

    def __init__(
        self, task: Task, prepared: Prepared, plan: Plan, team: Team, trial: bool = False
    ) -> None:
        """A `trial` leaves no checkpoint and reports no epoch."""
        self._trial = trial
        self.task, self.prepared, self.plan, self.team = task, prepared, plan, team
        self.stop_requested = threading.Event()
        self._read_ahead = team.has_gpu or not prepared.run.is_local
        layout, self.layout_reason = choose_layout(task, team.size)
        with team.together():
            rows = rows_by_bucket(task.source.pieces(0), len(prepared.buckets))
            self._owners = assign_buckets(rows, team.size)
            buckets = np.flatnonzero(self._owners == team.rank).tolist()
            if team.has_gpu:
                require_room(task, prepared.buckets, team.size)
            fused, self.step_reason = choose_step(task.settings, team.has_gpu)
            self.tables = Tables(task, prepared, buckets, layout(task, prepared, team, fused))
            variables, most = self.tables.variables, int(np.bincount(self._owners, rows).max())
            self.step = (
                FusedStep(task, variables, team.threads)
                if fused
                else OpsStep(task, variables, most)
            )
            self._layers = self.tables.layers and Replica(self.tables.layers, team)
            self.validator = Validator(prepared, self.tables, task.order_seed, team.threads)
        self.features = (
            None if task.pull is None else ItemFeatures(prepared, self.tables.layout, team)
        )
        self.checkpoints = Checkpoints(prepared.run, plan, team, self.tables)
        resumed = None if trial else self.checkpoints.resume()
        self.state = resumed or State()
        task.cooling.follow(self._scores)
        with team.together():
            if resumed:
                log.info("%s: resuming in epoch %d.", task.stage, len(resumed.history) + 1)
            else:
                initialise(task, prepared, self.tables)
                start_warm(task, prepared, self.tables)
            prepared.release()
        self._last_save = time.monotonic()

    @property
    def finished(self) -> bool:
        epochs, patience = self.task.settings.epochs, self.task.settings.patience
        scores, done = self._scores, len(self.state.history)
        if patience and self.task.cooling.after(done) >= COOLED:
            return True
        if self._prefers_later:
            return done >= epochs or 0 < patience <= done - self.state.best_epoch
        if 0 < patience < len(scores) < epochs:
            before = max(scores[:-patience])
            return bool(max(scores[-patience:]) <= before + _LEAST_GAIN * abs(before))
        return done >= epochs

    @property
    def _scores(self) -> list[float]:
        return [e.validation for e in self.state.history if e.validation is not None]

    @property
    def _prefers_later(self) -> bool:
        """Cooling gains recall that the validation score is too coarse to show."""
        return isinstance(self.task.cooling, AdaptiveCooling)

    def train(self) -> None:
        """To the end, after which the tables can only be read."""
        with on_sigterm(self.stop_requested.set):
            while not self.finished:
                self.train_epoch()
        self.tables.layout.end_training()
        if self.task.negative_sampler:
            self.task.negative_sampler.close()

    def train_epoch(self) -> None:
        """Train one epoch, or what a checkpoint left of it; then validate and checkpoint."""
        state, epoch = self.state, len(self.state.history)
        pieces = self.task.source.pieces(epoch)
        rows = rows_by_bucket(pieces, len(self._owners))
        if not state.rounds_left:
            state.done, state.sums = [0] * len(rows), {}
        done, most = np.array(state.done), int(np.bincount(self._owners, rows).max())
        by_thread = self._by_thread(rows)
        visits = bool(self.task.sharing) and self.step.wants_visits
        pairs = EpochPairs(epoch, pieces, most, by_thread, done, self._read_ahead, visits)
        self.tables.layout.begin_epoch(pairs, state)
        progress = Progress(
            f"{self.task.stage} epoch {epoch + 1}", int(rows.sum()), sum(state.done)
        )
        try:
            while True:
                stop, save = self._train_round(done, progress)
                if not state.rounds_left:
                    break
                if stop or save:
                    mine = np.where(self._owners == self.team.rank, done, 0)
                    state.done = self.team.total(mine).astype(int).tolist()
                    self._checkpoint(stop)
        finally:
            progress.close()
        self._close_epoch()
        self._checkpoint(stop)

    def restore_best(self) -> None:
        self.team.each(self.checkpoints.wait_for_disk)  # Publishing removes its files.
        if self.state.best_epoch != len(self.state.history):
            self.checkpoints.load(self.state.best_checkpoint)

    def _by_thread(self, rows: Array) -> list[dict[int, int]]:
        """Each thread reads buckets of its own."""
        spans, threads = self.tables.spans, self.team.threads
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

        def outcome() -> tuple[int, float, float, bool, bool]:
            if not math.isfinite(loss := trained.result()):
                raise diverged(self.task.stage)
            due = time.monotonic() - self._last_save >= self.task.settings.checkpoint_seconds
            return int(done.sum() - before), loss, busy, self.stop_requested.is_set(), due

        pairs, loss, busy, stop, save = map(sum, zip(*self.team.each(outcome), strict=True))
        sent = layout.end_round(pairs) + (self._layers.end_round(pairs) if self._layers else 0)
        seconds = time.monotonic() - started
        gained = {"pairs": pairs, "loss": loss, "seconds": seconds, "rounds": 1, "bytes": sent}
        gained["exchange"] = max(0, seconds - busy / self.team.size)
        state.sums = {key: state.sums.get(key, 0.0) + more for key, more in gained.items()}
        state.rounds_left -= 1
        progress.advance(pairs)
        return bool(stop), bool(save)

    def validate(self, weighted: bool = True) -> float | None:
        """The score of the tables as they are. None if no click is held out."""
        return self._score(self.tables.layout.fetch(self.validator.items), weighted)

    def _score(self, vectors: Array, weighted: bool = True) -> float | None:
        likelihood = self.task.stage == "relevance"
        parts = self.team.each(lambda: self.validator.sums(vectors, likelihood, weighted))
        total, mass = np.sum(parts, axis=0).tolist()
        if not math.isfinite(total):
            raise diverged(self.task.stage)
        return total / mass if mass else None

    def _pull_toward_features(self) -> float | None:
        if not self.features or self.task.pull is None:
            return None
        history, predict, pull = self.state.history, self.features.fit(), self.task.pull
        if history and history[-1].pull is not None:
            pull = history[-1].pull
        elif self.task.chooses_pull and pull:
            pulls = pull, pull / 4, 0.0  # The first of equals stays, as when nothing is held out.
            tried = self.features.as_pulled(self.validator.items, predict, pulls)
            pull = pulls[np.argmax([self._score(vectors) or 0 for vectors in tried])]
        self.features.pull(predict, pull)
        return pull

    def _close_epoch(self) -> None:
        state, sums = self.state, self.state.sums
        pull = self._pull_toward_features()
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
            pull=pull,
        )
        bar = max(self._scores, default=-math.inf) * (1 - _NOISE * self._prefers_later)
        if record.validation is None or record.validation > bar:
            state.best_epoch, state.best_checkpoint = record.epoch, self.checkpoints.next_number
        state.history.append(record)
        self.task.cooling.follow(self._scores)
        with self.team.together():
            if self.team.leads and not self._trial:
                report_epoch(self.prepared.run, self.task.stage, self.plan.identity[:8], record)

    def _checkpoint(self, stop: bool) -> None:
        if not self._trial:
            self.checkpoints.save(self.state)
        self._last_save = time.monotonic()
        if stop:
            self.team.each(self.checkpoints.wait_for_disk)
            raise Interrupted("Stopped on request, after a checkpoint. The same command resumes.")
