"""A training stage for workers that we start ourselves, here or on Spark's executors."""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from pydantic import BaseModel

from upl_dist._base.errors import UplError, rebuild_error
from upl_dist._config import Config
from upl_dist._store.folder import Folder
from upl_dist._store.manifest import Plan
from upl_dist._store.run import Run

_OPEN = "open"


class Cause(IntEnum):
    """Why a worker ended early. Of several workers' causes, the lowest says the most."""

    ERROR = 0
    STOPPED = 1
    """From outside, by a signal."""
    PEER_LOST = 2


class Mailbox(Folder):
    """Holds one attempt's rendezvous, and its workers' messages for whoever started them."""

    def open(self) -> None:
        self.write(_OPEN, b"", durable=False)

    def is_open(self) -> bool:
        return self.exists(_OPEN)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.remove("")

    def post_error(self, rank: int, cause: Cause, exit_code: int, message: str) -> None:
        self._post(f"error-{cause:d}-{rank:05}", cause=cause, code=exit_code, message=message)

    def has_error_of(self, rank: int) -> bool:
        return any(name.endswith(f"-{rank:05}.json") for name in self._names("error-"))

    def error(self) -> tuple[Cause, UplError] | None:
        """The most telling one."""
        for name in self._names("error-"):
            found = self.read_json(name)
            return Cause(found["cause"]), rebuild_error(found["code"], found["message"])
        return None

    def post_line(self, rank: int, number: int, level: int, text: str) -> None:
        self._post(f"line-{rank:05}-{number:09}", level=level, text=text)

    def take_line(self, name: str) -> tuple[int, str]:
        found = self.read_json(name)
        self.remove(name)
        return found["level"], found["text"]

    def lines(self) -> list[str]:
        return self._names("line-")

    def _names(self, kind: str) -> list[str]:
        return sorted(name for name in self.listing() if name.startswith(kind))

    def _post(self, name: str, **body: Any) -> None:
        if self.is_open():
            self.write_json(f"{name}.json", body)


class WorkerJob(BaseModel):
    run: str
    config: dict[str, Any]
    plan: Plan
    log_level: int
    mailbox: str
    is_remote: bool = False
    """Whether the workers' own output goes unseen, and they could outlive their attempt."""
    threads: int | None = None
    """For a run that does not set them."""
    reached_at: str = ""

    @classmethod
    def of(cls, run: Run, config: Config, plan: Plan, mailbox: Mailbox) -> "WorkerJob":
        level = logging.getLogger("upl_dist").getEffectiveLevel()
        settings = config.model_dump(mode="json")
        return cls(run=run.uri, config=settings, plan=plan, log_level=level, mailbox=mailbox.uri)

    def start(
        self, rank: int, size: int, variables: Mapping[str, str], stderr: int | None = None
    ) -> subprocess.Popen[bytes]:
        """The worker reads the job from its stdin, and exits when that closes, as on our death.

        A URI may hold a key, and so goes neither in a file nor on the command line.
        """
        env = {k: v for k, v in os.environ.items() if not k.startswith("HOROVOD_GLOO_RENDEZVOUS")}
        env |= {"HOROVOD_RANK": str(rank), "HOROVOD_SIZE": str(size), **variables}
        command = [sys.executable, "-m", "upl_dist._training.cluster"]
        process = subprocess.Popen(command, 0, env=env, stdin=subprocess.PIPE, stderr=stderr)
        assert process.stdin
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(self.model_dump_json().encode() + b"\n")
        return process
