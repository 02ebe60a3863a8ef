"""Gives Horovod what horovodrun would, for workers that any other launcher has started."""

import contextlib
import http.client
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

from upl_dist._base.errors import JobFailed
from upl_dist._base.launcher import read_launch
from upl_dist._launching.file_rendezvous import follow, lead
from upl_dist._launching.placement import (
    INTERFACE,
    Host,
    Placement,
    describe_this_host,
    list_addresses,
    place_workers,
)
from upl_dist._launching.rendezvous_server import Server, serve
from upl_dist._store.folder import Folder

_FIX = f"Let the hosts reach one another on any TCP port, or choose an interface with {INTERFACE}."


@contextlib.contextmanager
def rendezvous(folder: Folder, seconds: float, reached_at: str = "") -> Iterator[Placement]:
    """Around `hvd.init()`. The leader serves only until every worker is through."""
    _, rank, size, _ = read_launch()
    servers: list[Server] = []
    with contextlib.ExitStack() as stack:

        def decide(brought: list[Any]) -> list[Any]:
            hosts = [Host(*host_fields) for host_fields in brought]
            placements = place_workers(hosts)
            address = placements[0].address
            servers.append(stack.enter_context(serve(address, list_addresses(hosts, placements))))
            return [(address, servers[0].port, placement) for placement in placements]

        host = describe_this_host(reached_at)
        address, port, fields = (
            follow(folder, rank, size, host, seconds)
            if rank
            else lead(folder, size, host, decide, seconds)
        )
        placement = Placement(*fields)
        os.environ.update(_build_variables(rank, size, placement, address, port))
        os.environ.setdefault("NCCL_SOCKET_IFNAME", placement.interface)
        stack.enter_context(_exit_after(seconds, rank))
        _sign(address, port, f"/arrived/{rank}", seconds)  # Horovod would abort where this fails.
        yield placement
        if not servers:
            with contextlib.suppress(JobFailed):  # The server may close before it has answered.
                _sign(address, port, f"/joined/{rank}", seconds)
            return
        while servers[0].count("joined") < size - 1:
            time.sleep(0.01)
    with contextlib.suppress(OSError):
        folder.remove("")


def _build_variables(
    rank: int, size: int, placement: Placement, address: str, port: int
) -> dict[str, str]:
    values = {
        "RANK": rank,
        "SIZE": size,
        "LOCAL_RANK": placement.local_rank,
        "LOCAL_SIZE": placement.local_size,
        "CROSS_RANK": placement.cross_rank,
        "CROSS_SIZE": placement.cross_size,
        "HOSTNAME": placement.host,
        "CONTROLLER": "gloo",
        "CPU_OPERATIONS": "gloo",
        "GLOO_IFACE": placement.interface,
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
        raise JobFailed(f"Cannot reach worker 0 at {address}:{port}: {error}. {_FIX}") from None
    finally:
        connection.close()


@contextlib.contextmanager
def _exit_after(seconds: float, rank: int) -> Iterator[None]:
    """`hvd.init()` cannot be interrupted, and would wait as long as for a slow worker."""

    def give_up() -> None:
        fault = (
            f"The workers found one another, but did not all connect within {seconds:g} seconds."
        )
        os.write(2, f"error: worker {rank}: {fault} One may have died. {_FIX}\n".encode())
        os._exit(JobFailed.exit_code)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
