"""An epoch of two hosts with one worker each, on a free link and on one held to 1 Gbit/s."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from benchmarks.bench import Bench, command_line, show
from benchmarks.hosts import ADDRESSES, LINK, two_hosts
from benchmarks.scale.scaling import second_epoch, two_epochs
from upl_dist._store.run import Run
from upl_dist._store.summaries import Epoch


def measure(bench: Bench) -> None:
    run, rows = bench.catalogue(5_000_000, 10_000_000), []
    for items in ("sharded", "replicated"):
        free, _ = _timed(bench, run, items, None)
        held, epoch = _timed(bench, run, items, "1gbit")
        sent, outside = epoch.bytes_sent, epoch.exchange_seconds or 0
        times = f"{free:.1f}", f"{held:.1f} ({held / free:.2f}×)", f"{outside / held:.0%}"
        rows.append([items, f"{sent / 1e9:.2f}", *times])
    show(
        ["items", "GB sent by each", "seconds, free", "at 1 Gbit/s", "exchanging or waiting"], rows
    )


def _timed(bench: Bench, run: Run, items: str, rate: str | None) -> tuple[float, Epoch]:
    with two_hosts(rate) as (first, second):
        # horovodrun calls this for the second host, with the command as its last argument.
        ssh = bench.work / "ssh"
        ssh.write_text(
            f'#!/bin/sh\nfor last; do :; done\nexec {shlex.join(second)} sh -c "$last"\n'
        )
        ssh.chmod(0o755)
        hosts = ",".join(f"{address}:1" for address in ADDRESSES)
        launcher = [str(Path(sys.executable).with_name("horovodrun")), "-np", "2", "-H", hosts]
        job = command_line("train", run, "--force", settings=two_epochs(run, items))
        subprocess.run(
            [*first, *launcher, "--network-interface", LINK, *job],
            env=os.environ | {"PATH": f"{bench.work}:{os.environ['PATH']}"},
            stdout=subprocess.DEVNULL,
            check=True,
        )
    return second_epoch(run)
