"""The training loop: epochs made of rounds, each ending with an exchange of item changes."""

import logging
import math
import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from upl_dist._errors import Interrupted
from upl_dist._method import Array
from upl_dist._store.manifest import Plan
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import Epoch
from upl_dist._training.cluster.choice import choose_layout
from upl_dist._training.cluster.replica import Replica
from upl_dist._training.cluster.rounds import count_rounds
from upl_dist._training.cluster.team import Team
from upl_dist._training.feed.chunks import Chunk, Feed, assign_buckets, rows_by_bucket
from upl_dist._training.feed.negatives import Work
from upl_dist._training.feed.sources import Piece
from upl_dist._training.progress import Progress, report_epoch
from upl_dist._training.state.checkpoints import Checkpoints, State, diverged
from upl_dist._training.state.initial_weights import initialise
from upl_dist._training.state.tables import Tables
from upl_dist._training.state.warm_start import carry_over
from upl_dist._training.steps.choice import make_step, uses_fused_op
from upl_dist._training.task import Task
from upl_dist._training.validation import Validator
from upl_dist._watchdog import alive

log = logging.getLogger(__name__)

_LEAST_GAIN = 0.001
_COOLED = math.log(9)  # Steps a ninth of their first size change next to nothing.


class Trainer:
    """One worker's part in fitting a task. Every worker must make the same calls."""

    def __init__(
        self, task: Task, prepared: Prepared, plan: Plan, team: Team, trial: bool = False
    ) -> None:
        """A `trial` leaves no checkpoint and reports no epoch."""
        self._trial = trial
        self.task, self.prepared, self.plan, self.team = task, prepared, plan, team
        self.stop_requested = threading.Event()
        self._threads = ThreadPoolExecutor(team.threads)
        self._read_ahead = team.has_gpu or not prepared.run.is_local
        layout, self.layout_reason = choose_layout(task.settings, task.n_items, team.size)
        with team.together():
            rows = rows_by_bucket(task.source.pieces(0), len(prepared.buckets))
            self._owners = assign_buckets(rows, team.size)
            buckets = np.flatnonzero(self._owners == team.rank).tolist()
            fused = uses_fused_op(task.settings, team.has_gpu)
            self.tables = Tables(task, prepared, buckets, layout(task, team, fused))
            self.step = make_step(task, self.tables, fused)
            self._layers = self.tables.layers and Replica(self.tables.layers, team)
            self.validator = Validator(prepared, self.tables, plan.settings["seed"])
        self.checkpoints = Checkpoints(prepared.run, plan, team, self.tables)
        resumed = None if trial else self.checkpoints.resume()
        self.state = resumed or State()
        with team.together():
            if resumed:
                log.info("%s: resuming in epoch %d.", task.stage, len(resumed.history) + 1)
            else:
                initialise(task, prepared, self.tables)
                carry_over(task, prepared, self.tables)
            prepared.release()
        self._last_save = time.monotonic()

    @property
    def finished(self) -> bool:
        epochs, patience = self.task.settings.epochs, self.task.settings.patience
        scores = [e.validation for e in self.state.history if e.validation is not None]
        done = len(self.state.history)
        if patience and self.task.cooling * done >= _COOLED:
            return True
        if 0 < patience < len(scores) < epochs:
            before = max(scores[:-patience])
            return bool(max(scores[-patience:]) <= before + _LEAST_GAIN * abs(before))
        return done >= epochs

    def train_epoch(self) -> None:
        """Train one epoch, or what a checkpoint left of it; then validate and checkpoint."""
        state, epoch = self.state, len(self.state.history)
        pieces = self.task.source.pieces(epoch)
        rows = rows_by_bucket(pieces, len(self._owners))
        self._plan_epoch(rows)
        done = np.array(state.done)
        feeds = self._feeds(pieces, rows, done)
        progress = Progress(
            f"{self.task.stage} epoch {epoch + 1}", int(rows.sum()), sum(state.done)
        )
        try:
            while True:
                stop, save = self._train_round(feeds, progress)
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
        if self.state.best_epoch != len(self.state.history):
            self.checkpoints.load(self.state.best_checkpoint)

    def _plan_epoch(self, rows: Array) -> None:
        """Count the rounds of a new epoch, or of the rest of one that began in another layout."""
        state, layout = self.state, self.tables.layout
        if not state.rounds_left:
            state.done = [0] * len(rows)
            state.sums = dict.fromkeys(("pairs", "loss", "seconds", "rounds", "bytes"), 0.0)
        if not state.rounds_left or state.item_owners != layout.owners:
            most = int(np.bincount(self._owners, rows).max())
            first = not state.history
            rounds = count_rounds(self.task, self.team.size, layout.most_pairs, most, first)
            state.rounds_left = max(
                1, math.ceil(rounds * (1 - sum(state.done) / max(1, rows.sum())))
            )
            state.item_owners = layout.owners

    def _feeds(self, pieces: list[Piece], rows: Array, done: Array) -> list[Feed]:
        """One for each thread, which reads and trains on buckets of its own."""
        spans = self.tables.spans
        threads = self.team.threads if self.step.name == "fused" else 1
        owners = assign_buckets(rows[list(spans)], threads)
        by_thread = (
            {
                bucket: spans[bucket].start
                for bucket, owner in zip(spans, owners, strict=True)
                if owner == thread
            }
            for thread in range(threads)
        )
        return [Feed(pieces, offsets, done, self._read_ahead) for offsets in by_thread]

    def work_of(self, chunk: Chunk) -> Work:
        if not self.task.negative_sampler:
            return chunk.pairs, None
        epoch = len(self.state.history)
        rate = self.task.rate(epoch + chunk.when)
        return chunk.pairs, self.task.negative_sampler.draw(
            chunk, epoch, rate, self.tables.layout.reuse
        )

    def train(self, work: Iterable[Work]) -> float:
        """Returns the summed loss."""
        step: Any = self.step
        loss = 0.0
        for pairs, negatives in work:
            loss += step(pairs, negatives) if negatives else step(pairs)
            alive()
        return loss

    def _train_round(self, feeds: list[Feed], progress: Progress) -> tuple[bool, bool]:
        """Return whether the workers have agreed to stop, and whether to checkpoint."""
        state, started = self.state, time.monotonic()
        rows = [math.ceil(feed.rows_left / state.rounds_left) for feed in feeds]
        drawn = [map(self.work_of, feed.take(own)) for feed, own in zip(feeds, rows, strict=True)]
        work = self.tables.layout.begin_round(drawn, self._threads)
        if self._layers:
            self._layers.begin_round()

        def train() -> tuple[int, float, bool, bool]:
            loss = sum(self._threads.map(self.train, work))
            if not math.isfinite(loss):
                raise diverged(self.task.stage)
            due = time.monotonic() - self._last_save >= self.task.settings.checkpoint_seconds
            return sum(rows), loss, self.stop_requested.is_set(), due

        pairs, loss, stop, save = map(sum, zip(*self.team.each(train), strict=True))
        sent = self.tables.layout.end_round(pairs)
        sent += self._layers.end_round(pairs) if self._layers else 0
        seconds = time.monotonic() - started
        gained = (pairs, loss, seconds, 1, sent)
        state.sums = {k: v + more for (k, v), more in zip(state.sums.items(), gained, strict=True)}
        state.rounds_left -= 1
        progress.advance(pairs)
        return bool(stop), bool(save)

    def _close_epoch(self) -> None:
        state, sums = self.state, self.state.sums
        vectors = self.tables.layout.fetch(self.validator.items)
        likelihood = self.task.stage == "relevance"
        parts = self.team.each(lambda: self.validator.sums(vectors, likelihood))
        total, mass = np.sum(parts, axis=0).tolist()
        if not math.isfinite(total):
            raise diverged(self.task.stage)
        record = Epoch(
            epoch=len(state.history) + 1,
            loss=sums["loss"] / max(1, sums["pairs"]),
            validation=total / mass if mass else None,
            pairs=int(sums["pairs"]),
            pairs_per_second=sums["pairs"] * (1 + self.task.shared_negatives) / sums["seconds"],
            seconds=sums["seconds"],
            rounds=int(sums["rounds"]),
            bytes_per_round=int(sums["bytes"] / sums["rounds"]),
        )
        best = state.history[state.best_epoch - 1].validation if state.history else None
        if best is None or record.validation is None or record.validation > best:
            state.best_epoch, state.best_checkpoint = record.epoch, self.checkpoints.next_number
        state.history.append(record)
        with self.team.together():
            if self.team.leads and not self._trial:
                report_epoch(self.prepared.run, self.task.stage, self.plan.identity[:8], record)

    def _checkpoint(self, stop: bool) -> None:
        if not self._trial:
            self.checkpoints.save(self.state)
        self._last_save = time.monotonic()
        if stop:
            raise Interrupted("Stopped on request, after a checkpoint. The same command resumes.")
