"""Times a job one command at a time, so that a benchmark of hours can go on after a break."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.bench import Bench, Cost, upl

_STAGES = ("prepare", "relevance", "pairs", "train")


def list_commands(log: Path | str, run: Path, method: str, workers: int) -> dict[str, list[Any]]:
    """What `upl run` does, as each command's arguments."""
    commands: dict[str, list[Any]] = {
        "prepare": [log, "--out", run, f"--set=method={method}"],
        "relevance": [run, "--workers", workers],
        "pairs": [run],
        "train": [run, "--workers", workers],
        "evaluate": [run],
    }
    if method == "bpr":
        del commands["relevance"]
    return commands


def time_commands(
    bench: Bench, name: str, commands: Mapping[str, Sequence[Any]], heap: str
) -> dict[str, Cost]:
    """A command that has ended keeps its cost. One that was cut off is timed from its start."""
    costs = {}
    for command, arguments in commands.items():
        anew = ["--force"] if command in _STAGES else []
        run_command = partial(upl, command, *arguments, *anew, heap=heap)
        cost = costs[command] = Cost(*bench.once(f"{name}, {command}", run_command))
        print(f"{name}, {command}: {cost}", flush=True)
    return costs
