"""The README's picture: one UPL model along its dial on Yelp2018, beside BPR and ALS."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator, PercentFormatter

from benchmarks import peers
from benchmarks.bench import Bench, show
from benchmarks.judging import Judge, Trade, read_lists, vectors_of
from benchmarks.quality.frontier import match_long_tail, open_shifted_bpr
from upl_dist._config import Config, override
from upl_dist._store.model import StoredModel

_POINTS = 0, 0.25, 0.5, 0.75, 1
_SHIFTS, _SEEDS = 5, 5


def measure(bench: Bench) -> None:
    upl, bpr = (
        bench.pipeline.run_all(
            bench.data("yelp2018/train.txt"),
            bench.work / f"yelp2018-{method}",
            override(Config(), {"input.format": "adjacency", "method": method}),
        )
        for method in ("upl", "bpr")
    )
    on_clicks, on_even = (
        Judge(upl).open_trade(read_lists(bench.data(f"yelp2018/test_{name}.txt")))
        for name in ("id", "ood")
    )
    dial = StoredModel(upl).dial
    assert dial
    points = sorted({*_POINTS, dial.debias})
    models = {f"UPL at {debias:g}": vectors_of(upl, debias=debias) for debias in points}
    models |= {"BPR": vectors_of(bpr), "ALS": peers.tuned_als(upl)}
    trades = {name: on_clicks(vectors) for name, vectors in models.items()}
    take_off = open_shifted_bpr(bpr)
    strongest = match_long_tail(take_off, on_clicks, trades["UPL at 1"].long_tail)
    shifted = [on_clicks(take_off(strength)) for strength in np.linspace(0, strongest, _SHIFTS)]
    models["shifted BPR"], trades["shifted BPR"] = take_off(strongest), shifted[-1]

    rows = [
        [
            name,
            f"{trade.recall:.4f}",
            f"{on_even(models[name]).recall:.4f}",
            f"{trade.long_tail:.1%}",
            f"{trade.coverage:.1%}",
        ]
        for name, trade in trades.items()
    ]
    show([f"served at {dial.debias:g}", "test_id", "test_ood", "long tail", "coverage"], rows)
    along = {debias: trades[f"UPL at {debias:g}"] for debias in points}
    _draw(bench.work / "frontier.png", along, dial.debias, shifted, trades["ALS"])
    chosen = [dial.debias, *(_choose_debias(bench, seed) for seed in range(1, _SEEDS))]
    show(["seed", *map(str, range(_SEEDS))], [["debias", *chosen]])


def _choose_debias(bench: Bench, seed: int) -> float:
    """The seed draws the held-out clicks too."""
    config = override(Config(), {"input.format": "adjacency", "seed": seed})
    log, out = bench.data("yelp2018/train.txt"), bench.work / f"yelp2018-seed-{seed}"
    dial = StoredModel(bench.pipeline.run_all(log, out, config)).dial
    assert dial
    return dial.debias


def _draw(
    path: Path, upl: dict[float, Trade], served: float, shifted: list[Trade], als: Trade
) -> None:
    def place(*trades: Trade) -> tuple[list[float], list[float]]:
        return [trade.long_tail for trade in trades], [trade.recall for trade in trades]

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(*place(*upl.values()), "-o", color="C0", label="one UPL model, along its dial")
    axes.plot(*place(*shifted), "--", color="C1", label="BPR, with popularity taken off afterwards")
    axes.plot(*place(shifted[0]), "s", color="C1", label="BPR")
    axes.plot(*place(als), "^", color="C2", label="tuned ALS")
    for debias, label in {0: "debias 0", 1: "debias 1", served: "the default"}.items():
        point = upl[debias].long_tail, upl[debias].recall
        axes.annotate(label, point, (-2, 9), textcoords="offset points", color="C0")
    axes.set(xlabel="share of the lists that goes to the long tail", ylabel="Recall@20")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.xaxis.set_major_locator(MultipleLocator(0.05))
    axes.margins(0.11, 0.15)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower center")
    figure.savefig(path, dpi=110)
