"""What each worker says of its host, and the interface and local rank that follow from all that."""

import os
import socket
from collections import Counter
from collections.abc import Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

import psutil

from upl_dist._errors import UplError
from upl_dist._store.folder import digest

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


class Seat(NamedTuple):
    interface: str
    address: str
    host: str
    local_rank: int
    local_size: int
    cross_rank: int
    cross_size: int
    sharers: int
    """How many workers may run on the very same cores."""


def this_host(reached_at: str = "") -> Host:
    """`reached_at` is an address at which others are known to reach it."""
    interfaces = interfaces_here()
    outer = [name for name, own in interfaces.items() if not _is_loopback(own[0])]
    known = [name for name in outer if reached_at in interfaces[name]]
    routed = [name for name in _default_routes() if name in outer]
    namespace = Path("/proc/self/ns/net")
    stack = _text("/proc/sys/kernel/random/boot_id"), namespace.exists() and namespace.stat().st_ino
    return Host(
        name=socket.gethostname(),
        identity=digest([socket.gethostname(), stack]),
        cores=sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [],
        interfaces=interfaces,
        named=os.environ.get(INTERFACE, ""),
        outward=next(iter(known or routed or (outer if len(outer) == 1 else [])), ""),
    )


def interfaces_here() -> dict[str, list[str]]:
    found = {
        name: [own.address for own in addresses if own.family == socket.AF_INET]
        for name, addresses in psutil.net_if_addrs().items()
    }
    return {name: addresses for name, addresses in found.items() if addresses}


def loopback_of(interfaces: dict[str, list[str]]) -> str:
    return next((name for name, own in interfaces.items() if _is_loopback(own[0])), "")


def seats_for(hosts: Sequence[Host]) -> list[Seat]:
    """`hosts` has one for each rank."""
    sizes, seats = Counter(host.identity for host in hosts), list[Seat]()
    for rank, host in enumerate(hosts):
        interface = _interface(rank, host, len(sizes) == 1)
        local_rank = sum(other.identity == host.identity for other in hosts[:rank])
        across = [identity for identity, size in sizes.items() if size > local_rank]
        sharers = sum((o.identity, o.cores) == (host.identity, host.cores) for o in hosts)
        seats.append(
            Seat(
                *(interface, host.interfaces[interface][0], host.identity),
                *(local_rank, sizes[host.identity], across.index(host.identity), len(across)),
                sharers,
            )
        )
    return seats


def addresses_of(hosts: Sequence[Host], seats: Sequence[Seat]) -> set[str]:
    """From where the team may call. A host's routes decide which of its addresses it calls from."""
    every = (address for host in hosts for own in host.interfaces.values() for address in own)
    return {seat.address for seat in seats} | {own for own in every if not _is_loopback(own)}


def _interface(rank: int, host: Host, alone: bool) -> str:
    chosen = host.named or (loopback_of(host.interfaces) if alone else host.outward)
    if not chosen:
        fault = "cannot tell which interface leads to the others"
    elif chosen not in host.interfaces:
        fault = f"has no interface {chosen!r} with an IPv4 address"
    elif not alone and _is_loopback(host.interfaces[chosen][0]):
        fault = f"would use {chosen}, which other hosts cannot reach"
    else:
        return chosen
    choices = ", ".join(f"{name} ({own[0]})" for name, own in host.interfaces.items())
    raise UplError(f"Worker {rank} on {host.name} {fault}. Set {INTERFACE} to one of: {choices}.")


def _default_routes() -> list[str]:
    """Their interfaces, the preferred one first."""
    rows = [line.split() for line in _text("/proc/net/route").splitlines()[1:]]
    routes = [(int(row[6]), row[0]) for row in rows if row[1] == row[7] == "00000000"]
    return [interface for _, interface in sorted(routes)]


def _is_loopback(address: str) -> bool:
    return ip_address(address).is_loopback


def _text(path: str) -> str:
    return Path(path).read_text() if os.path.exists(path) else ""
