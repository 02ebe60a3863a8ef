"""What the hyperparameter search and a catalogue add to the time of a large log."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import Bench, show, upl
from benchmarks.logs import generated_log
from upl_dist._store.run import Run

_USERS, _ITEMS, _CLICKS, _ADDED = 200_000, 1_000_000, 6_000_000, 10_000


def measure(bench: Bench) -> None:
    log, out = generated_log(bench.work, _USERS, _ITEMS, _CLICKS), bench.work / "extra-costs"
    catalogue = _catalogue(bench.work / "million.parquet", range(_ITEMS))
    shutil.rmtree(out, ignore_errors=True)
    upl("prepare", log, "--out", out, settings={"method": "bpr", "features.items": catalogue})
    upl("pairs", out)
    run, without = Run.open(out), {"features.items": ""}
    costs = {"default": upl("train", out, settings=without)}
    summary = run.completed("train").summary
    epochs, temperature = [len(summary.history)], round(summary.objective.length**-2, 3)
    changes: dict[str, dict[str, Any]] = {
        "without the hyperparameter search": {"train.temperature": temperature},
        "with features": {"train.temperature": "", "features.items": catalogue},
    }
    for name, variant in changes.items():
        costs[name] = upl("train", out, settings=variant)
        epochs.append(len(run.completed("train").summary.history))
    rows = [
        [
            name,
            count,
            f"{cost.seconds:.0f}",
            f"{cost.seconds / costs['default'].seconds:.2f}×",
            f"{cost.megabytes:,.0f}",
        ]
        for (name, cost), count in zip(costs.items(), epochs, strict=True)
    ]
    show(["`upl train`", "epochs", "seconds", "of the default's", "peak MB"], rows)
    added = _catalogue(bench.work / "added.parquet", range(_ITEMS, _ITEMS + _ADDED))
    others = {stage: run.completed(stage).seconds for stage in ("prepare", "features", "pairs")}
    others[f"adding {_ADDED:,} items"] = upl("add-items", out, "--features", added).seconds
    show(["", "seconds"], [[name, f"{took:.1f}"] for name, took in others.items()])


def _catalogue(path: Path, items: range) -> Path:
    """20 features an item: its topic, a brand within that, and 18 of 50,000 tags."""
    rng, ids = np.random.default_rng(0), np.array(items)
    tags = (rng.random((len(ids), 18)) ** 2 * 50_000).astype(np.int32).ravel()
    columns = {"item": ids, "category": ids % 200, "brand": ids % 10_000}
    pq.write_table(pa.table({**columns, "tags": pa.FixedSizeListArray.from_arrays(tags, 18)}), path)
    return path
