"""How each stage's time and memory follow the number of clicks, and skew."""

import shutil
from typing import Any

from benchmarks.bench import EPOCHS_ONLY, Bench, show, upl
from benchmarks.logs import generated_log
from upl_dist._store.run import Run

_ONE_EPOCH = EPOCHS_ONLY | {"relevance.epochs": 1, "train.epochs": 1}
_STAGES: list[Any] = ["prepare", "relevance", "pairs", "train"]


def measure(bench: Bench) -> None:
    small, big, skewed = (
        _costs(bench, clicks, skew)
        for clicks, skew in ((2_000_000, False), (20_000_000, False), (2_000_000, True))
    )

    def beside(cost: tuple[float, float], base: tuple[float, float]) -> str:
        time, memory = cost[0] / base[0], cost[1] / base[1]
        return f"{cost[0]:.0f} s ({time:.1f}×), {cost[1]:.0f} MB ({memory:.2f}×)"

    rows = [
        [
            s,
            f"{small[s][0]:.0f} s, {small[s][1]:.0f} MB",
            beside(big[s], small[s]),
            beside(skewed[s], small[s]),
        ]
        for s in _STAGES
    ]
    show(["stage", "2 million clicks", "20 million", "2 million, skewed"], rows)


def _costs(bench: Bench, clicks: int, skewed: bool) -> dict[str, tuple[float, float]]:
    """Each stage's own seconds, without the start of Spark or Python, and its peak memory."""
    log, out = generated_log(bench.work, 200_000, 100_000, clicks, skewed), bench.work / "growth"
    shutil.rmtree(out, ignore_errors=True)
    peaks = {"prepare": upl("prepare", log, "--out", out, settings=_ONE_EPOCH).megabytes}
    peaks |= {stage: upl(stage, out).megabytes for stage in _STAGES[1:]}
    return {stage: (Run.open(out).completed(stage).seconds, peaks[stage]) for stage in _STAGES}
