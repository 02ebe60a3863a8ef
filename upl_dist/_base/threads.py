"""Work that goes on beside a block of code."""

import contextlib
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def run_beside(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """The event is set when the block ends, and `work` must then return."""
    ended = threading.Event()
    thread = threading.Thread(target=work, args=(ended,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
