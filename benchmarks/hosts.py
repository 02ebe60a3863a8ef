"""Two hosts made of network namespaces, joined by a private link and reachable by nothing else."""

import contextlib
import os
import subprocess
from collections.abc import Iterator

import click

ADDRESSES = ("10.213.0.1", "10.213.0.2")
LINK = "link0"


class NoNamespaces(click.ClickException):
    pass


@contextlib.contextmanager
def two_hosts(rate: str | None = None) -> Iterator[list[list[str]]]:
    """Yields the command that enters each. `rate` limits the link both ways, as in `1gbit`."""
    names = [f"upl-{os.getpid()}-{number}" for number in (1, 2)]
    with contextlib.ExitStack() as stack:
        for name in names:
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        _run(f"ip link add {LINK} netns {names[0]} type veth peer name {LINK} netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            _run(f"ip -n {name} address add {address}/24 dev {LINK}")
            for link in (LINK, "lo"):
                _run(f"ip -n {name} link set {link} up")
            if rate:
                _run(f"tc -n {name} qdisc add dev {LINK} root tbf rate {rate} burst 1mb limit 8mb")
        yield [_entering(name) for name in names]


def _entering(namespace: str) -> list[str]:
    """As on Debian, a host's own name leads to loopback, where no other host can follow."""
    named = ["unshare", "--uts", "sh", "-c", 'hostname 127.0.1.1 && exec "$@"', "sh"]
    return ["ip", "netns", "exec", namespace, *named]


def _run(command: str) -> None:
    try:
        subprocess.run(command.split(), check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", error)
        raise NoNamespaces(f"`{command}` failed, and needs root and iproute2: {cause}") from None
