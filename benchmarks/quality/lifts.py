"""Settings that might lift UPL on randomly shown items without a sample of them."""

from typing import Any

import numpy as np

from benchmarks.bench import PLAIN, Bench, show
from benchmarks.judging import Judge, vectors_of
from benchmarks.quality.unbiased import NAMES, Unbiased
from upl_dist._config import Config, override

_TRIED: list[dict[str, Any]] = [
    {},
    {"method": "bpr"},
    {"train.loss": "logistic"},
    {"train.loss": "softmax"},
    {"train.loss": "softmax", "train.temperature": 0.3},
    {"relevance.dim": 8},
    {"relevance.loss": "squared"},
    {"propensity.exponent": 0.25},
    {"propensity.exponent": 0.75},
]


def measure(bench: Bench) -> None:
    rows = [
        [", ".join(f"`{k}={v}`" for k, v in tried.items()) or "the defaults"] for tried in _TRIED
    ]
    for name in NAMES:
        data, found = Unbiased.read(bench, name), []
        for changes in _TRIED:
            config = override(Config(), {**PLAIN, "train.threads": 1, **changes})
            run = bench.pipeline.run_all(data.log, bench.work / "lifts", config)
            vectors = vectors_of(run)
            validation = Judge(run).debiased(vectors_of(run, before_refit=True))
            found.append((validation, data.quality(data.scores(run, vectors))))
        best = np.argmax([validation for validation, _ in found])
        for number, (row, (validation, test)) in enumerate(zip(rows, found, strict=True)):
            row.append(f"{validation:.3f} / {test:.3f}" + " (chosen)" * bool(number == best))
    show(["validation / test", *NAMES], rows)
