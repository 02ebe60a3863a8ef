"""Tunes Python's garbage collector, in the processes that are ours alone."""

import atexit
import gc


def collect_less_often() -> None:
    gc.set_threshold(100_000)  # Collecting is otherwise a quarter of importing TensorFlow.
    atexit.register(gc.freeze)  # And a last collection, most of exiting.
