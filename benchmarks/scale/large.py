"""Default UPL on 100 million clicks, from text to the top 20 of all 10 million users."""

import re
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.bench import Bench, show
from benchmarks.logs import generated_log
from benchmarks.stages import list_commands, time_commands
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run

_USERS, _ITEMS, _CLICKS = 10_000_000, 5_000_000, 100_000_000
_HEAP = "6g"


def measure(bench: Bench) -> None:
    log, folder = generated_log(bench.work, _USERS, _ITEMS, _CLICKS), bench.work / "100-million"
    lists = folder.with_suffix(".parquet")
    commands = list_commands(log, folder, "upl", workers=2)
    commands["recommend"] = [folder, "--k", 20, "--recall", 0.95, "--out", lists]
    costs = time_commands(bench, folder.name, commands, _HEAP)
    minutes = sum(cost.seconds for cost in costs.values()) / 60
    show(["command", "cost"], [*costs.items(), ["in all", f"{minutes:.0f} minutes"]])
    run = Run.open(folder)
    found = _describe_training(run) | _describe_gamma(run)
    found["rows of lists"] = f"{pq.read_metadata(lists).num_rows:,}"
    found["search"] = " ".join(re.findall(r"The search .*", costs["recommend"].stderr))
    show(["", "found"], list(found.items()))


def _describe_training(run: Run) -> dict[str, str]:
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


def _describe_gamma(run: Run) -> dict[str, str]:
    """γ reaches the ranker only as a factor of a pair's weight, which is the weight times θ_i."""
    shard = pq.read_table(min(Path(run.child("pairs")).iterdir()))
    factors = shard["weight"].to_numpy() * Prepared(run).theta[shard["i"].to_numpy()]
    return {
        "θγ over the clicks": f"{run.completed('relevance').summary.calibration:.2f}",
        "what γ takes off a weight, on average": f"{np.mean(1 - factors):.1e}",
        "at most": f"{np.max(1 - factors):.1e}",
    }
