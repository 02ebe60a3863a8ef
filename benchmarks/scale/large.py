"""Default UPL from text to candidates on 100 million clicks, beside a log of a tenth the size."""

import shutil
from typing import Any

from benchmarks.bench import PLAIN, Bench, Cost, show, upl
from benchmarks.logs import generated_log
from upl_dist._store.run import Run

_USERS, _ITEMS, _CLICKS = 10_000_000, 5_000_000, 100_000_000
_SAMPLE = 10_000
_HEAP = "6g"


def measure(bench: Bench) -> None:
    (small, found_small), (large, found) = _whole_job(bench, 10), _whole_job(bench, 1)
    rows = [
        [
            stage,
            f"{small[stage].seconds:,.0f} s, {small[stage].megabytes:,.0f} MB",
            f"{seconds:,.0f} s ({seconds / small[stage].seconds:.1f}×)",
            f"{megabytes:,.0f} MB ({megabytes / small[stage].megabytes:.1f}×)",
        ]
        for stage, (seconds, megabytes, _) in large.items()
    ]
    show(["stage", "a tenth", "full size: time", "peak memory"], rows)
    show(["", "a tenth", "full size"], [[name, found_small[name], found[name]] for name in found])


def _whole_job(bench: Bench, divisor: int) -> tuple[dict[str, Cost], dict[str, str]]:
    log = generated_log(bench.work, _USERS // divisor, _ITEMS // divisor, _CLICKS // divisor)
    out = bench.work / f"large-{divisor}"
    shutil.rmtree(out, ignore_errors=True)
    users = range(_SAMPLE)
    commands: dict[str, tuple[Any, ...]] = {
        "prepare": (log, "--out", out),
        "relevance": (out, "--workers", 2),
        "pairs": (out,),
        "train": (out, "--workers", 2),
        "recommend": (out, "-k", 100, "--out", out.with_suffix(".parquet"), "--user", *users),
        "evaluate": (out, f"--set=evaluation.max_users={3 * _SAMPLE}"),
    }
    costs = {}
    for stage, arguments in commands.items():
        cost = costs[stage] = upl(stage, *arguments, settings=PLAIN, heap=_HEAP)
        print(f"1/{divisor}, {stage}: {cost.seconds:.0f} s, {cost.megabytes:.0f} MB", flush=True)
    return costs, _figures(Run.open(out))


def _figures(run: Run) -> dict[str, str]:
    found = {}
    for stage in ("relevance", "train"):
        summary = run.completed(stage).summary
        last = summary.history[-1]
        assert last.seconds and last.exchange_seconds
        found[f"{stage}: epochs, items"] = f"{len(summary.history)}, {summary.items}"
        found[f"{stage}: its last epoch"] = (
            f"{last.seconds:.0f} s, {last.exchange_seconds / last.seconds:.0%} waiting, "
            f"{last.bytes_sent / 1e9:.2f} GB sent"
        )
    result = run.read_json("metrics.json")
    found["users evaluated"] = f"{result['metrics']['all']['users']:,}"
    found["Recall@20"] = f"{result['metrics']['all']['recall@20']:.4f}"
    found["popularity's"] = f"{result['popularity']['recall@20']:.4f}"
    return found
