"""Gives Horovod what horovodrun would, for workers that any other launcher has started."""

import contextlib
import http.client
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

from upl_dist._errors import JobFailed
from upl_dist._launcher import place
from upl_dist._store.folder import Folder
from upl_dist._training.cluster.meeting import follow, lead
from upl_dist._training.cluster.rendezvous_server import Server, serving
from upl_dist._training.cluster.seating import (
    INTERFACE,
    Host,
    Seat,
    addresses_of,
    seats_for,
    this_host,
)

_MEND = f"Let the hosts reach one another on any TCP port, or choose an interface with {INTERFACE}."


@contextlib.contextmanager
def rendezvous(meeting: Folder, seconds: float, reached_at: str = "") -> Iterator[Seat]:
    """Around `hvd.init()`. The leader serves only until every worker is through."""
    _, rank, size, _ = place()
    servers: list[Server] = []
    with contextlib.ExitStack() as stack:

        def decide(brought: list[Any]) -> list[Any]:
            hosts = [Host(*own) for own in brought]
            seats = seats_for(hosts)
            address = seats[0].address
            servers.append(stack.enter_context(serving(address, addresses_of(hosts, seats))))
            return [(address, servers[0].port, seat) for seat in seats]

        host = this_host(reached_at)
        address, port, fields = (
            follow(meeting, rank, size, host, seconds)
            if rank
            else lead(meeting, size, host, decide, seconds)
        )
        seat = Seat(*fields)
        os.environ.update(_variables(rank, size, seat, address, port))
        os.environ.setdefault("NCCL_SOCKET_IFNAME", seat.interface)
        stack.enter_context(_ending_after(seconds, rank))
        _sign(address, port, f"/arrived/{rank}", seconds)  # Horovod would abort where this fails.
        yield seat
        if not servers:
            with contextlib.suppress(JobFailed):  # The server may close before it has answered.
                _sign(address, port, f"/joined/{rank}", seconds)
            return
        while servers[0].count("joined") < size - 1:
            time.sleep(0.01)
    with contextlib.suppress(OSError):
        meeting.remove("")


def _variables(rank: int, size: int, seat: Seat, address: str, port: int) -> dict[str, str]:
    values = {
        "RANK": rank,
        "SIZE": size,
        "LOCAL_RANK": seat.local_rank,
        "LOCAL_SIZE": seat.local_size,
        "CROSS_RANK": seat.cross_rank,
        "CROSS_SIZE": seat.cross_size,
        "HOSTNAME": seat.host,
        "CONTROLLER": "gloo",
        "CPU_OPERATIONS": "gloo",
        "GLOO_IFACE": seat.interface,
        "GLOO_RENDEZVOUS_ADDR": address,
        "GLOO_RENDEZVOUS_PORT": port,
    }
    return {f"HOROVOD_{name}": str(value) for name, value in values.items()}


def _sign(address: str, port: int, key: str, seconds: float) -> None:
    connection = http.client.HTTPConnection(address, port, timeout=min(30, seconds / 2))
    try:
        connection.request("PUT", key, b"")
        connection.getresponse()
    except (OSError, http.client.HTTPException) as error:
        raise JobFailed(f"Cannot reach worker 0 at {address}:{port}: {error}. {_MEND}") from None
    finally:
        connection.close()


@contextlib.contextmanager
def _ending_after(seconds: float, rank: int) -> Iterator[None]:
    """`hvd.init()` cannot be interrupted, and would wait as long as for a slow worker."""

    def give_up() -> None:
        fault = f"The workers met, but did not all connect within {seconds:g} seconds."
        os.write(2, f"error: worker {rank}: {fault} One may have died. {_MEND}\n".encode())
        os._exit(JobFailed.exit_code)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
