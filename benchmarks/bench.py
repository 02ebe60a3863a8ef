"""What every benchmark needs: runs to work on, clocks, and tables."""

import contextlib
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import psutil
from scipy import sparse

from benchmarks.logs import generated_log
from upl_dist._config import Config, override
from upl_dist._pipeline import Pipeline
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._toolchain import count_usable_cores

REPEATS = 3
EPOCHS_ONLY: dict[str, Any] = {
    "train.temperature": 0.14,
    "train.popularity": 0,
    "train.refit": False,
}
"""For timing epochs: no search before them, and no biases or refit after."""


class Bench(contextlib.ExitStack):
    def __init__(self, data: Path, work: Path) -> None:
        super().__init__()
        self.work, self._data = work, data
        self.pipeline = self.enter_context(Pipeline())

    def data(self, name: str) -> str:
        if not (self._data / name).exists():
            raise click.ClickException(f"{self._data / name} is missing. See docs/benchmarks.md.")
        return str(self._data / name)

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        """The result as JSON gives it back. It is kept in `results/`, and is not made again."""
        path = self.work / "results" / f"{name}.json"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(work()))
        return json.loads(path.read_text())

    def with_pairs(self, name: str, log: Path | str, changes: Mapping[str, Any]) -> Run:
        config = override(Config(), changes)
        _ = self.pipeline.spark  # It stays, while the lock on this run goes.
        with Pipeline() as pipeline:
            run = pipeline.prepare(log, self.work / name, config)
            pipeline.fit("relevance", run, config)
            pipeline.write_pairs(run, config)
        return run

    def yelp(self, method: str = "bpr", items: str = "auto") -> Run:
        settings = {"input.format": "adjacency", "method": method, "train.items": items}
        return self.with_pairs(f"yelp-{method}-{items}", self.data("yelp2018/train.txt"), settings)

    def large(self) -> Run:
        log = generated_log(self.work, users=1_000_000, items=200_000, clicks=5_000_000)
        return self.with_pairs("large", log, EPOCHS_ONLY | {"method": "bpr"})

    def catalogue(self, items: int, clicks: int, method: str = "bpr") -> Run:
        """The loss is set, as so few clicks an item would otherwise choose another."""
        log = generated_log(self.work, users=200_000, items=items, clicks=clicks)
        settings = {"method": method, "train.loss": "softmax", "train.epochs": 1}
        settings |= {"relevance.epochs": 1, "relevance.negatives": 1, **EPOCHS_ONLY}
        return self.with_pairs(f"items-{items}-{clicks}-{method}", log, settings)


def click_matrix(run: Run, held_out: bool = False) -> sparse.csr_matrix:
    """The training clicks or the others, for peers that want them all in memory."""
    prepared = Prepared(run)
    read = prepared.read_held_out if held_out else prepared.read_training
    parts = map(read, range(len(prepared.buckets)))
    return sparse.vstack(
        [
            sparse.csr_matrix(
                (np.ones(len(c), np.float32), (c.user, c.item)), (c.n_users, prepared.n_items)
            )
            for c in parts
        ]
    )


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median_ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    return f"{np.median(np.divide(ours, theirs)):.2f}×"


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak resident memory of the command's largest process, as the kernel counts it."""
    stderr: str

    def __str__(self) -> str:
        return f"{self.seconds:,.0f} s, {self.megabytes:,.0f} MB"


def _peak_bytes(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(found[1]) if (found := re.search(r"VmHWM:\s*(\d+)", status)) else 0


def command_line(*arguments: object, settings: Mapping[str, Any] | None = None) -> list[str]:
    sets = [f"--set={key}={value}" for key, value in (settings or {}).items()]
    return [str(Path(sys.executable).with_name("upl")), *map(str, arguments), *sets]


def upl(
    *arguments: object,
    settings: Mapping[str, Any] | None = None,
    heap: str = "2g",
    memory: bool = True,
) -> Cost:
    """Run the command in a new process, as a user would. `heap` is Spark's.

    Watching its `memory` takes 2% of a core, so a race with a peer goes without.
    """
    command = command_line(*arguments, settings=settings)
    environment = {**os.environ, "SPARK_DRIVER_MEMORY": heap}
    started, peak = time.perf_counter(), 0
    with psutil.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment
    ) as job:
        while True:
            try:
                stderr = job.communicate(timeout=0.1 if memory else None)[1].decode()
                break
            except subprocess.TimeoutExpired:
                with contextlib.suppress(psutil.Error, OSError):
                    peak = max(peak, *map(_peak_bytes, [job, *job.children(True)]))
    if job.returncode:
        raise click.ClickException(f"{command} failed:\n{stderr}")
    return Cost(time.perf_counter() - started, peak / 2**20, stderr)


def show(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print("", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    packages = ", ".join(f"{package} {version(package)}" for package in ("tensorflow", "pyspark"))
    memory = psutil.virtual_memory().total / 2**30
    return f"{count_usable_cores()} cores of {name}, {memory:.0f} GiB; {packages}"
