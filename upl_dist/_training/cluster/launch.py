"""Starts Horovod workers on this machine, for `--workers N`.

This does what `horovodrun` does for local workers, with Horovod's own rendezvous server. Doing it
here keeps that server on loopback, and lets the progress bar, one error and its exit code through.
"""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from upl_dist._config import Config
from upl_dist._errors import Interrupted, JobFailed, UplError, error_for
from upl_dist._store.manifest import Plan
from upl_dist._store.run import Run
from upl_dist._toolchain import horovod

_SECONDS_TO_FOLLOW = 10


def require_horovod() -> None:
    if not horovod.is_ready():
        raise UplError(
            "More than one worker needs Horovod built for the installed TensorFlow. "
            "Run `upl install-horovod`, or train with one worker."
        )


@contextlib.contextmanager
def on_sigterm(react: Callable[[], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: react())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def launch(workers: int, run: Run, config: Config, plan: Plan) -> None:
    require_horovod()
    with tempfile.TemporaryDirectory() as scratch, _rendezvous(workers) as environments:
        job = {
            "run": run.uri,
            "config": config.model_dump(mode="json"),
            "plan": plan.model_dump(mode="json"),
            "log_level": logging.getLogger("upl_dist").getEffectiveLevel(),
        }
        Path(scratch, "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-m", "upl_dist._training.cluster", scratch]
        # A worker watches its stdin, and exits when this process dies and the pipe closes.
        processes = [subprocess.Popen(command, env=e, stdin=subprocess.PIPE) for e in environments]
        codes = _wait(processes)
        if errors := sorted(Path(scratch).glob("error-*.json")):
            raise error_for(**json.loads(errors[0].read_text()))
    if -signal.SIGTERM in codes:
        raise Interrupted("Stopped on request. The same command resumes.")
    if any(codes):
        raise JobFailed(f"A worker died (exit codes {codes}). The same command resumes.")


def _wait(processes: list[subprocess.Popen[bytes]]) -> list[int]:
    def forward() -> None:
        for process in processes:
            process.terminate()

    try:
        with on_sigterm(forward):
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


@contextlib.contextmanager
def _rendezvous(workers: int) -> Iterator[list[dict[str, str]]]:
    from horovod.runner.common.util.hosts import get_host_assignments, parse_hosts
    from horovod.runner.gloo_run import create_run_env_vars, create_slot_env_vars
    from horovod.runner.http import http_server

    slots = get_host_assignments(parse_hosts(f"localhost:{workers}"), workers)
    server: Any = http_server.RendezvousHTTPServer(
        ("127.0.0.1", 0), http_server.RendezvousHandler, False
    )
    server.init(slots)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    common = {
        **os.environ,
        **create_run_env_vars("127.0.0.1", [loopback], str(server.server_address[1])),
    }
    try:
        yield [common | create_slot_env_vars(slot) for slot in slots]
    finally:
        server.shutdown()
        server.server_close()
