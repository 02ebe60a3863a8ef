"""What weights gain: on Tmall's event types, on Steam's hours and in a generated shop."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import shops
from benchmarks.bench import Bench, show
from upl_dist import Model, load
from upl_dist._config import Config, override

_SEEDS = range(5)
_TMALL_WEIGHTS = {"click": 1, "favourite": 2, "cart": 3, "buy": 5}
_PAIR = ["user", "item"]


def measure(bench: Bench) -> None:
    _measure_tmall(bench)
    _measure_steam(bench)
    _measure_generated_shop(bench)


def _measure_tmall(bench: Bench) -> None:
    """The test has the purchases of the last fifth of the rows, by users who bought before."""
    rows = pd.read_csv(bench.data("tmall/events.csv.gz"), dtype=str).sort_values("date")
    is_later = rows["date"] > rows["date"].iloc[len(rows) * 4 // 5]
    past, buyers = rows[~is_later], rows["user"][~is_later & (rows["event"] == "buy")]
    bought = rows[is_later & (rows["event"] == "buy") & rows["user"].isin(buyers)][_PAIR]
    bought = bought.drop_duplicates()
    untouched = bought[~_is_among(bought, past)]
    table = []
    for name, changes in _list_event_settings(_TMALL_WEIGHTS).items():
        models = _train(bench, f"tmall, {name}", past, changes | {"input.repeats": "keep"})
        recalls = [
            [_measure_recall(model, bought), _measure_recall(model, untouched, deny=past[_PAIR])]
            for model in models
        ]
        table.append([name, *_summarise(recalls)])
    show(["Tmall, Recall@20", "all purchases", "of brands new to the user"], table)


def _measure_steam(bench: Bench) -> None:
    rows = pd.read_csv(bench.data("logs/steam.csv"), usecols=[0, 1, 2], dtype={"user-id": str})
    rows = rows.set_axis([*_PAIR, "hours"], axis=1).assign(item=lambda r: r["item"].str.strip())
    rows = rows.groupby(_PAIR, as_index=False)["hours"].max()
    is_tested = np.random.default_rng(0).random(len(rows)) < 0.2
    past = rows[~is_tested]
    test = rows[is_tested & rows["user"].isin(past["user"])]
    long_played = test[test["hours"] > past["hours"].quantile(0.75)]
    table = []
    for name, changes in {"all alike": {}, "by hours": {"input.weight_column": "hours"}}.items():
        models = _train(bench, f"steam, {name}", past, changes)
        recalls = [[_measure_recall(m, wanted) for wanted in (test, long_played)] for m in models]
        table.append([name, *_summarise(recalls)])
    show(["Steam, Recall@20", "all games", "the quarter with the most hours"], table)


def _measure_generated_shop(bench: Bench) -> None:
    rows = shops.generate_browsers(0, users=3000)
    test = rows[rows["event"] == "buy"].groupby("user").tail(1)
    table = []
    for name, changes in _list_event_settings({"view": 1, "buy": 5}).items():
        models = _train(bench, f"browsers, {name}", rows.drop(test.index), changes)
        table.append([name, *_summarise([[_measure_recall(model, test)] for model in models])])
    show(["generated shop, Recall@20", "each user's last purchase"], table)


def _list_event_settings(weights: Mapping[str, float]) -> dict[str, dict[str, Any]]:
    judged = {"input.target_events": "buy"}
    return {
        "buys alone": {"input.events": "buy"},
        "all events alike": judged,
        "weighted": judged | {"input.event_weights": weights},
    }


def _train(bench: Bench, name: str, log: pd.DataFrame, changes: dict[str, Any]) -> list[Model]:
    configs = {seed: override(Config(), changes | {"seed": seed}) for seed in _SEEDS}
    return [
        load(bench.pipeline.run_all(log, bench.work / f"{name}-{seed}", config).uri)
        for seed, config in configs.items()
    ]


def _is_among(rows: pd.DataFrame, others: pd.DataFrame) -> Any:
    return pd.MultiIndex.from_frame(rows[_PAIR]).isin(pd.MultiIndex.from_frame(others[_PAIR]))


def _measure_recall(model: Model, wanted: pd.DataFrame, deny: pd.DataFrame | None = None) -> float:
    lists = model.recommend(wanted["user"].unique(), 20, deny=deny).to_pandas()
    return float(wanted.assign(hit=_is_among(wanted, lists)).groupby("user")["hit"].mean().mean())


def _summarise(by_seed: list[list[float]]) -> list[str]:
    return [
        f"{np.mean(one):.3f} ({min(one):.3f} to {max(one):.3f})"
        for one in zip(*by_seed, strict=True)
    ]
