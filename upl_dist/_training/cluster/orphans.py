"""Ends a worker whose launcher has gone, as it would otherwise train on and hold the run's lock."""

import os
import socket
import threading
import time
from functools import cache

from upl_dist._errors import JobFailed

_ASK_EVERY_SECONDS = 1.0


def exit_when_stdin_closes() -> None:
    """For workers of our own launcher, which holds the other end."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(JobFailed.exit_code)

    threading.Thread(target=watch, daemon=True).start()


@cache
def exit_with_horovodrun(patience_seconds: float) -> None:
    """Its death sends no signal through ssh, but closes its rendezvous server.

    A server that is only out of reach is given `patience_seconds` to answer again.
    """
    host, port = (os.environ.get(f"HOROVOD_GLOO_RENDEZVOUS_{part}") for part in ("ADDR", "PORT"))

    def watch(address: tuple[str, int]) -> None:
        answered = time.monotonic()
        while time.monotonic() - answered < patience_seconds:
            try:
                socket.create_connection(address, timeout=10).close()
                answered = time.monotonic()
            except ConnectionRefusedError:
                break
            except OSError:
                pass
            time.sleep(_ASK_EVERY_SECONDS)
        os._exit(JobFailed.exit_code)  # Nobody is left to read a message.

    if host and port:
        threading.Thread(target=watch, args=((host, int(port)),), daemon=True).start()
