"""What the leading worker shows: a bar on a terminal, plain lines elsewhere, and TensorBoard."""

import logging
import tempfile
import time
from pathlib import Path

import tensorflow as tf

from upl_dist._base.console import make_progress_bar
from upl_dist._store.run import Run
from upl_dist._store.summaries import Epoch

log = logging.getLogger(__name__)

_LINE_EVERY_SECONDS = 30


class Progress:
    def __init__(self, label: str, total: int, done: int) -> None:
        self._label, self._total, self._done, self._first = label, total, done, done
        self._started = self._last_line = time.monotonic()
        self._bar = make_progress_bar(label, total, " stored pairs", initial=done, unit_scale=True)

    def advance(self, pairs: int) -> None:
        self._done += pairs
        self._bar.update(pairs)
        now = time.monotonic()
        if self._bar.disable and now - self._last_line > _LINE_EVERY_SECONDS:
            self._last_line = now
            speed = (self._done - self._first) / (now - self._started) / 1e6
            percent = 100 * self._done / self._total
            log.info("%s: %.0f%%, %.1f million stored pairs a second.", self._label, percent, speed)

    def close(self) -> None:
        self._bar.close()


def report_epoch(run: Run, stage: str, attempt: str, record: Epoch) -> None:
    score = "" if record.validation is None else f"validation {record.validation:.4f}, "
    speed = f"{record.pairs_per_second / 1e6:.1f} million pairs a second"
    log.info("%s: epoch %d, loss %.4f, %s%s.", stage, record.epoch, record.loss, score, speed)

    event = tf.compat.v1.Event(wall_time=time.time(), step=record.epoch)
    for tag, value in record.model_dump(include={"loss", "validation", "pairs_per_second"}).items():
        if value is not None:
            event.summary.value.add(tag=tag, simple_value=value)
    # Object stores cannot append, so each epoch is a file of its own.
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "event")
        with tf.io.TFRecordWriter(str(path)) as writer:
            writer.write(event.SerializeToString())
        name = f"tensorboard/{stage}-{attempt}/events.out.tfevents.{record.epoch:06}"
        run.write(name, path.read_bytes(), durable=False)
