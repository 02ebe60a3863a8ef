"""A barrier task, which starts a worker as its child so that Spark never imports TensorFlow."""

import contextlib
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from pyspark import BarrierTaskContext

from upl_dist._base.errors import JobFailed, UplError, explain_address_limit, read_address_limit
from upl_dist._launching.worker_job import Cause, Mailbox, WorkerJob

_LINES_KEPT = 12


def work(job: WorkerJob, _: Iterable[int]) -> list[int]:
    """Raises if the worker fails, so that Spark ends the other tasks."""
    context = BarrierTaskContext.get()
    rank, tasks = context.partitionId(), context.getTaskInfos()
    for_this_task = {
        "is_remote": True,
        "threads": context.cpus(),
        "reached_at": _find_address(tasks[rank].address),
    }
    gpus = context.resources().get("gpu")
    # A GPU that Spark has not given to this task may be another's.
    variables = {"CUDA_VISIBLE_DEVICES": gpus.addresses[0] if gpus else ""}
    last: deque[str] = deque(maxlen=_LINES_KEPT)
    with (
        _locate_this_code() as path,
        job.model_copy(update=for_this_task).start(
            rank, len(tasks), variables | path, subprocess.PIPE
        ) as child,
    ):
        for line in child.stderr or ():
            last.append(line.decode(errors="replace"))
            sys.stderr.write(last[-1])
        code = child.wait()
    if not code:
        return []
    mailbox, who = Mailbox(job.mailbox), f"Worker {rank} on {socket.gethostname()}"
    words = f" Its last output was:\n{''.join(last).rstrip()}" if last else ""
    limit, was_stopped = read_address_limit(), -code in (signal.SIGKILL, signal.SIGTERM)
    if limit < math.inf and not was_stopped and not mailbox.has_error_of(rank):
        # A failed mapping ends a process in many ways, and would end the next attempt too.
        text = f"{who} failed. {explain_address_limit(limit)}{words}"
        mailbox.post_error(rank, Cause.ERROR, UplError.exit_code, text)
    elif code < 0:
        if code == -signal.SIGKILL:
            words = " If that was for its memory, raise spark.executor.memoryOverhead."
        text = f"{who} was killed by {signal.Signals(-code).name}.{words}"
        mailbox.post_error(rank, Cause.STOPPED, JobFailed.exit_code, text)
    elif not mailbox.has_error_of(rank):
        mailbox.post_error(rank, Cause.ERROR, JobFailed.exit_code, f"{who} failed.{words}")
    raise JobFailed(f"{who} ended with {code}.")


def _find_address(executor: str) -> str:
    """The one at which other executors reach this one, given its host and port."""
    try:
        return socket.gethostbyname(executor.rpartition(":")[0])
    except OSError:
        return ""


@contextlib.contextmanager
def _locate_this_code() -> Iterator[dict[str, str]]:
    """Variables that make a child run the driver's code. A compiler cannot read it in a zip."""
    archive = Path(__file__).parents[3]
    if not archive.is_file():
        yield {}
        return
    # The cluster clears the executor's folder, also after a kill.
    with tempfile.TemporaryDirectory(dir=archive.parent.absolute()) as folder:
        with zipfile.ZipFile(archive) as zipped:
            zipped.extractall(folder)
        yield {"PYTHONPATH": os.pathsep.join(filter(None, [folder, os.getenv("PYTHONPATH")]))}
