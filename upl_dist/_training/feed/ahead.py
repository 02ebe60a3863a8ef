"""Iterators that threads work through before their values are wanted."""

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_END: Any = object()


@contextlib.contextmanager
def prefetch(sources: Iterable[Iterable[T]], depth: int = 1) -> Iterator[Iterator[T]]:
    """A value of each source in turn, so the order does not depend on which thread is faster.

    Each source has a thread, which is up to `depth` values ahead and ends with the block.
    """

    def take_in_turn() -> Iterator[T]:
        while coming:
            thread, source, future = coming.popleft()
            if (value := future.result()) is not _END:
                coming.append((thread, source, thread.submit(next, source, _END)))
                yield value

    with contextlib.ExitStack() as stack:
        threads = [(ThreadPoolExecutor(1), iter(source)) for source in sources]
        for thread, _ in threads:
            stack.callback(thread.shutdown, cancel_futures=True)
        coming = deque(
            (thread, source, thread.submit(next, source, _END))
            for thread, source in threads * depth
        )
        yield take_in_turn()
