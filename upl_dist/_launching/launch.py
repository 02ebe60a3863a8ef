"""Starts Horovod workers on this machine, for `--workers N`.

Unlike `horovodrun`, it stays on loopback, and lets the progress bar, one error and its exit code
through.
"""

import contextlib
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator

from upl_dist._base.errors import Interrupted, JobFailed
from upl_dist._config import Config
from upl_dist._launching.placement import INTERFACE, find_loopback, list_interfaces
from upl_dist._launching.worker_job import Mailbox, WorkerJob
from upl_dist._store.manifest import Plan
from upl_dist._store.run import Run
from upl_dist._toolchain import horovod

_SECONDS_TO_FOLLOW = 10


@contextlib.contextmanager
def handle_sigterm(react: Callable[[], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: react())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def launch(workers: int, run: Run, config: Config, plan: Plan) -> None:
    horovod.require()
    loopback = dict.fromkeys([INTERFACE, "NCCL_SOCKET_IFNAME"], find_loopback(list_interfaces()))
    with tempfile.TemporaryDirectory() as scratch:
        mailbox = Mailbox(scratch)
        mailbox.open()
        job = WorkerJob.of(run, config, plan, mailbox)
        codes = _wait([job.start(rank, workers, loopback) for rank in range(workers)])
        if reported := mailbox.error():
            raise reported[1]
    if -signal.SIGTERM in codes:
        raise Interrupted("Stopped on request. The same command resumes.")
    if any(codes):
        raise JobFailed(f"A worker died (exit codes {codes}). The same command resumes.")


def _wait(processes: list[subprocess.Popen[bytes]]) -> list[int]:
    def forward() -> None:
        for process in processes:
            process.terminate()

    try:
        with handle_sigterm(forward):
            deadline = float("inf")
            while None in (codes := [process.poll() for process in processes]):
                if any(codes):
                    deadline = min(deadline, time.monotonic() + _SECONDS_TO_FOLLOW)
                if time.monotonic() > deadline:
                    break
                time.sleep(0.05)
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    return [process.returncode for process in processes]
