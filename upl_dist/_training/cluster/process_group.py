"""The process group of a job's workers, and how they agree on results and errors."""

import contextlib
import json
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from upl_dist._base.errors import JobFailed, UplError, explain, rebuild_error
from upl_dist._base.launcher import is_worker
from upl_dist._base.watchdog import watch_progress
from upl_dist._method import Array
from upl_dist._toolchain import count_usable_cores
from upl_dist._training.cluster import devices
from upl_dist._training.cluster.collectives import Collectives
from upl_dist._training.cluster.joining import Joined, join

Json = TypeVar("Json")


class ProcessGroup(Collectives):
    def __init__(self, threads: int | None = None, joined: bool = False) -> None:
        """`joined` starts Horovod even for one worker."""
        alone = Joined(None, 0, count_usable_cores())
        hvd, self.stall_seconds, cores = join() if joined or is_worker() else alone
        super().__init__(hvd)
        local_rank = hvd.local_rank() if hvd else 0
        gpus = tf.config.list_physical_devices("GPU")
        self.has_gpu = bool(gpus)
        self.has_nccl = self.size > 1 and bool(hvd.nccl_built())
        self.threads = threads or min(8, max(1, cores))
        # A process that has already used TensorFlow keeps the devices and pools that it has.
        with contextlib.suppress(RuntimeError):
            if gpus:
                mine = gpus[local_rank % len(gpus)]
                tf.config.set_visible_devices(mine, "GPU")
                tf.config.experimental.set_memory_growth(mine, True)
            tf.config.threading.set_intra_op_parallelism_threads(self.threads)
            tf.config.threading.set_inter_op_parallelism_threads(1)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def require_distinct_gpus(self) -> None:
        """Before any collective on a GPU. Every worker must call it."""
        if self.has_nccl:
            by_rank = self.each(lambda: devices.identify_own_gpu() if self.has_gpu else None)
            self.leader(lambda: devices.require_distinct_gpus(by_rank))

    def watch_progress(self) -> contextlib.AbstractContextManager[None]:
        """Around work during which the others may wait for this worker."""
        if self.size == 1:
            return contextlib.nullcontext()
        return watch_progress(self.stall_seconds, f"worker {self.rank}")

    def total(self, numbers: Any) -> Array:
        """The sum over workers of a few numbers, on the host."""
        with tf.device("CPU:0"):
            return np.asarray(self.allreduce(tf.constant(numbers, tf.float64)))

    def concatenate(self, rows: Array) -> Array:
        """The rows of all workers in order of rank, on the host."""
        with tf.device("CPU:0"):
            return np.asarray(self.allgather(tf.constant(rows)))

    def each(self, work: Callable[[], Json]) -> list[Json]:
        """Call `work` on every worker, and return their small JSON results in order of rank.

        If it fails on any, all raise one error that says where. It must not communicate.
        """
        try:
            result = work()
        except Exception as error:
            raise self._share_failure(error) from None
        return self._gather_results(result)

    def leader(self, work: Callable[[], Json]) -> Json:
        """As `each`, with the leader alone at work. Every worker gets its result."""
        results: list[Any] = self.each(lambda: work() if self.leads else None)
        result: Json = results[0]
        return result

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """As `each`, for a block without a result."""
        try:
            yield
        except Exception as error:
            raise self._share_failure(error) from None
        self._gather_results(None)

    def _gather_results(self, result: Any) -> list[Any]:
        failures, results = self._gather(None, result)
        if any(failures):
            raise _build_agreed_error(failures)
        return list(results)

    def _share_failure(self, error: Exception) -> UplError:
        if self.size == 1:
            raise error
        known = explain(error)
        if known is None:
            traceback.print_exception(error)
            known = JobFailed(repr(error))
        return _build_agreed_error(self._gather([known.exit_code, str(known)], None)[0])

    def _gather(self, failure: Any, result: Any) -> list[Sequence[Any]]:
        line = np.frombuffer(json.dumps([failure, result]).encode() + b"\n", np.uint8)
        lines = self.concatenate(line).tobytes()
        return list(zip(*map(json.loads, lines.splitlines()), strict=True))


def _build_agreed_error(failures: Sequence[Any]) -> UplError:
    ranks = defaultdict(list)
    for rank, failure in enumerate(failures):
        if failure:
            ranks[tuple(failure)].append(str(rank))
    lines = [
        f"worker{'s' * (len(failed) > 1)} {', '.join(failed)}: {text}"
        for (_, text), failed in ranks.items()
    ]
    error = rebuild_error(next(iter(ranks))[0], "\n".join(lines))
    error._agreed = True
    return error
