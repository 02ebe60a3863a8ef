"""What each worker says of its host, and the interface and local rank that follow from all that."""

import os
import socket
from collections import Counter
from collections.abc import Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

import psutil

from upl_dist._base.errors import UplError
from upl_dist._store.folder import compute_digest

INTERFACE = "HOROVOD_GLOO_IFACE"


class Host(NamedTuple):
    name: str
    identity: str
    """The same for workers that can reach one another on loopback."""
    cores: list[int]
    interfaces: dict[str, list[str]]
    """The IPv4 addresses of each. Horovod's rendezvous speaks nothing else."""
    named: str
    """The interface that the user chose, if any."""
    outward: str
    """The interface that most likely leads to the other hosts."""


class Placement(NamedTuple):
    interface: str
    address: str
    host: str
    local_rank: int
    local_size: int
    cross_rank: int
    cross_size: int
    sharers: int
    """How many workers may run on the very same cores."""


def describe_this_host(reached_at: str = "") -> Host:
    """`reached_at` is an address at which others are known to reach it."""
    interfaces = list_interfaces()
    outer = [name for name, addresses in interfaces.items() if not _is_loopback(addresses[0])]
    known = [name for name in outer if reached_at in interfaces[name]]
    routed = [name for name in _list_default_routes() if name in outer]
    namespace = Path("/proc/self/ns/net")
    stack = (
        _read_text("/proc/sys/kernel/random/boot_id"),
        namespace.exists() and namespace.stat().st_ino,
    )
    return Host(
        name=socket.gethostname(),
        identity=compute_digest([socket.gethostname(), stack]),
        cores=sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [],
        interfaces=interfaces,
        named=os.environ.get(INTERFACE, ""),
        outward=next(iter(known or routed or (outer if len(outer) == 1 else [])), ""),
    )


def list_interfaces() -> dict[str, list[str]]:
    found = {
        name: [address.address for address in addresses if address.family == socket.AF_INET]
        for name, addresses in psutil.net_if_addrs().items()
    }
    return {name: addresses for name, addresses in found.items() if addresses}


def find_loopback(interfaces: dict[str, list[str]]) -> str:
    return next((name for name, addresses in interfaces.items() if _is_loopback(addresses[0])), "")


def place_workers(hosts: Sequence[Host]) -> list[Placement]:
    """`hosts` has one for each rank."""
    sizes, placements = Counter(host.identity for host in hosts), list[Placement]()
    for rank, host in enumerate(hosts):
        interface = _choose_interface(rank, host, len(sizes) == 1)
        local_rank = sum(other.identity == host.identity for other in hosts[:rank])
        across = [identity for identity, size in sizes.items() if size > local_rank]
        sharers = sum((o.identity, o.cores) == (host.identity, host.cores) for o in hosts)
        placements.append(
            Placement(
                *(interface, host.interfaces[interface][0], host.identity),
                *(local_rank, sizes[host.identity], across.index(host.identity), len(across)),
                sharers,
            )
        )
    return placements


def list_addresses(hosts: Sequence[Host], placements: Sequence[Placement]) -> set[str]:
    """From where the workers may call. A host's routes decide which address it calls from."""
    every = (
        address for host in hosts for addresses in host.interfaces.values() for address in addresses
    )
    return {placement.address for placement in placements} | {
        address for address in every if not _is_loopback(address)
    }


def _choose_interface(rank: int, host: Host, alone: bool) -> str:
    chosen = host.named or (find_loopback(host.interfaces) if alone else host.outward)
    if not chosen:
        fault = "cannot tell which interface leads to the others"
    elif chosen not in host.interfaces:
        fault = f"has no interface {chosen!r} with an IPv4 address"
    elif not alone and _is_loopback(host.interfaces[chosen][0]):
        fault = f"would use {chosen}, which other hosts cannot reach"
    else:
        return chosen
    choices = ", ".join(f"{name} ({addresses[0]})" for name, addresses in host.interfaces.items())
    raise UplError(f"Worker {rank} on {host.name} {fault}. Set {INTERFACE} to one of: {choices}.")


def _list_default_routes() -> list[str]:
    """Their interfaces, the preferred one first."""
    rows = [line.split() for line in _read_text("/proc/net/route").splitlines()[1:]]
    routes = [(int(row[6]), row[0]) for row in rows if row[1] == row[7] == "00000000"]
    return [interface for _, interface in sorted(routes)]


def _is_loopback(address: str) -> bool:
    return ip_address(address).is_loopback


def _read_text(path: str) -> str:
    return Path(path).read_text() if os.path.exists(path) else ""
