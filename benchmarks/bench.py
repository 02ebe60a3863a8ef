"""What every benchmark needs: runs to work on, clocks, and tables."""

import contextlib
import os
import platform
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
from upl_dist._config import Config, changed
from upl_dist._pipeline import Pipeline
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._toolchain import usable_cores

REPEATS = 3


class Bench(contextlib.ExitStack):
    def __init__(self, data: Path, work: Path) -> None:
        super().__init__()
        self.work, self._data = work, data
        self.pipeline = self.enter_context(Pipeline())

    def data(self, name: str) -> str:
        if not (self._data / name).exists():
            raise click.ClickException(f"{self._data / name} is missing. See docs/results.md.")
        return str(self._data / name)

    def with_pairs(self, name: str, log: Path | str, changes: Mapping[str, Any]) -> Run:
        config = changed(Config(), changes)
        run = self.pipeline.prepare(log, self.work / name, config)
        self.pipeline.fit("relevance", run, config)
        self.pipeline.pairs(run, config)
        return run

    def yelp(self, method: str = "bpr") -> Run:
        settings = {"input.format": "adjacency", "method": method}
        return self.with_pairs(f"yelp-{method}", self.data("yelp2018/train.txt"), settings)

    def large(self) -> Run:
        log = generated_log(self.work, users=1_000_000, items=200_000, clicks=5_000_000)
        return self.with_pairs("large", log, {"method": "bpr"})


def click_matrix(run: Run) -> sparse.csr_matrix:
    """The training clicks, for peers that want them all in memory."""
    prepared = Prepared(run)
    parts = (prepared.clicks(bucket) for bucket in range(len(prepared.buckets)))
    return sparse.vstack(
        [
            sparse.csr_matrix(
                (np.ones(len(c.row), np.float32), (c.row, c.item)), (c.users, prepared.n_items)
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
    """The peak resident memory of the command's largest process."""
    stderr: str


def upl(*arguments: object, settings: Mapping[str, Any] | None = None) -> Cost:
    """Run the command in a new process, as a user would."""
    sets = [f"--set={key}={value}" for key, value in (settings or {}).items()]
    command = [str(Path(sys.executable).with_name("upl")), *map(str, arguments), *sets]
    environment = {**os.environ, "SPARK_DRIVER_MEMORY": "2g"}
    started, peak = time.perf_counter(), 0
    with psutil.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment
    ) as job:
        while True:
            try:
                stderr = job.communicate(timeout=0.25)[1].decode()
                break
            except subprocess.TimeoutExpired:
                with contextlib.suppress(psutil.Error):
                    peak = max(peak, *(p.memory_info().rss for p in [job, *job.children(True)]))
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
    return f"{usable_cores()} cores of {name}, {memory:.0f} GiB; {packages}"
