"""Calibration on the random rows of some test users, judged on the other users."""

from collections import defaultdict
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, vectors_of
from benchmarks.quality.unbiased import NAMES, Unbiased
from upl_dist._config import Config, override
from upl_dist._method import Array
from upl_dist._stages.calibration import run_calibration
from upl_dist._store.run import Run
from upl_dist._store.versions import withdraw_layer

_SHARES = {"KuaiRand": (1, 2, 5, 10, 20, 30), "Yahoo! R3": (10, 30), "Coat": (10, 30)}
_DRAWS = 3


def measure(bench: Bench) -> None:
    for name in NAMES:
        data, runs, fixed = Unbiased.read(bench, name), {}, {}
        for method in ("BPR", "UPL"):
            config = override(Config(), {"method": method.lower(), "train.threads": 1})
            out = bench.work / f"{name[:4]}-{method}"
            run = runs[method] = bench.pipeline.run_all(data.log, out, config)
            withdraw_layer(run, "calibrate")
            fixed[method] = data.scores(run, vectors_of(run))
        als = peers.best_of(Judge(run), partial(peers.implicit_als, run), peers.ALS_GRID)
        fixed["`implicit` ALS"] = data.scores(run, als.vectors)
        fixed["popularity"] = data.scores(run, peers.popularity(run))
        table = defaultdict(list)
        for share in _SHARES[name]:
            draws = [_draw(bench, data, runs, fixed, share, seed) for seed in range(_DRAWS)]
            for key in draws[0]:
                figures = [draw[key] for draw in draws]
                table[key].append(f"{np.mean(figures):.3f} ± {np.std(figures, ddof=1):.3f}")
        header = [f"{s}%, {len(data.user) * s // 100:,} rows" for s in _SHARES[name]]
        show([name, *header], [[key, *cells] for key, cells in table.items()])


def _draw(
    bench: Bench,
    data: Unbiased,
    runs: dict[str, Run],
    fixed: dict[str, Array],
    share: int,
    seed: int,
) -> dict[str, float]:
    users = np.random.default_rng(seed).permutation(np.unique(data.user))
    chosen = np.isin(data.user, users[: len(users) * share // 100])
    sample, rest, file = data.where(chosen), data.where(~chosen), bench.work / "sample.csv"
    np.savetxt(file, np.column_stack(sample[2:]), "%d", ",", header="user,item,click", comments="")
    found = {}
    for method, run in runs.items():
        run_calibration(bench.pipeline, run, run.config(), str(file))
        found[f"{method}, calibrated"] = rest.scores(run, vectors_of(run))
    # Five rows' worth of the overall rate steadies the items that were seldom shown.
    clicks, shown = (np.bincount(sample.item, w, data.item.max() + 1) for w in (sample.click, None))
    rates = (clicks + 5 * sample.click.mean()) / (shown + 5)
    rates += np.random.default_rng(seed).random(len(rates)) * 1e-9  # Ties would count as losses.
    found |= {key: scores[~chosen] for key, scores in fixed.items()}
    found["the sample's click rates"] = rates[rest.item]
    return {key: rest.quality(scores) for key, scores in found.items()}
