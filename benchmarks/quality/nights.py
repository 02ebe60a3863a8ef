"""The daily job over consecutive periods of four logs, each night judged on the next period."""

import shutil
import zlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import faults
from benchmarks.bench import Bench, show
from benchmarks.timed_logs import read_timed_log
from upl_dist._base.errors import CheckFailed
from upl_dist._config import Config, override
from upl_dist._evaluation.baselines import build_baselines
from upl_dist._evaluation.measures import Contender, measure_by_subset
from upl_dist._evaluation.rows import open_recommender, read_evaluation_rows
from upl_dist._evaluation.samples import sample_model_users
from upl_dist._evaluation.uncertainty import estimate_interval
from upl_dist._method import Array
from upl_dist._promotion.promote import promote
from upl_dist._serving.ids.lookup import find_items, find_users
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import Pointer

PERIODS = {
    "Globo": faults.DAY // 4,
    "MovieTweetings": 3 * faults.DAY,
    "Online Retail": 7 * faults.DAY,
    "a fifth of its customers": 7 * faults.DAY,
}
"""In seconds. The defaults were chosen on earlier periods, and on another fifth."""
_NIGHTS, _K, _LEAST_KEPT = 10, 20, 0.85
_ACCOUNTS = 25

Figures = dict[str, Any]


def measure(bench: Bench) -> None:
    replays = {name: replay_once(bench, name) for name in PERIODS}
    nights = {name: pd.DataFrame(found["nights"]) for name, found in replays.items()}
    header = ["Recall@20", "UPL as served", "at 0", "kept", "worst night", "clearly under 85%"]
    header += ["cold", "BPR", "lately popular"]
    show(header, [[name, *_summarise_recall(found)] for name, found in nights.items()])
    header = ["", "debias", "items served", "by BPR", "largest change", "refused"]
    header += ["new accounts' item", "a real hit"]
    rows = [
        [name, *_summarise_lists(nights[name]), *(f"{share:.1%}" for share in found["pushed"])]
        for name, found in replays.items()
    ]
    show(header, rows)


def replay_once(bench: Bench, name: str) -> Figures:
    return dict(bench.once(f"nights of {name}", partial(_replay, bench, name)))


def _read_log(bench: Bench, name: str) -> pd.DataFrame:
    if name in ("Globo", "MovieTweetings"):
        return read_timed_log(bench, name)
    log = read_timed_log(bench, "Online Retail", with_returns=False)
    is_kept = log["user"].map(lambda user: zlib.crc32(user.encode()) % 5 == 0)
    return log if name == "Online Retail" else log[is_kept]


def _replay(bench: Bench, name: str) -> Figures:
    """One more night comes first, for the others to start from."""
    log, period, folder = _read_log(bench, name), PERIODS[name], bench.work / f"nights of {name}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    pointer, nights, starts = Pointer.find_or_plan(folder / "current"), [], dict[str, str]()

    def train(rows: pd.DataFrame, out: str, method: str, start: str | None) -> StoredModel:
        config = override(Config(), {"method": method, "train.warm_start": start})
        return StoredModel(bench.pipeline.run_all(rows, folder / out, config))

    for number in range(_NIGHTS + 1):
        end = log["timestamp"].max() - (_NIGHTS + 1 - number) * period
        past, test = log[log["timestamp"] <= end], f"{folder}/test-{number}.parquet"
        log[log["timestamp"].between(end + 1, end + period)].to_parquet(test, index=False)
        upl, bpr = (train(past, f"{m}-{number}", m, starts.get(m)) for m in ("upl", "bpr"))
        figures = _describe_lists(upl, bpr) | {"refused": not _is_promoted(upl, pointer)}
        if number:
            figures |= _judge(upl, bpr, train(past, f"cold-{number}", "upl", None), test)
        if number == _NIGHTS:
            rows, items = _push_two_items(past, period)
            pushed = _measure_shares(train(rows, "pushed", "upl", starts["upl"]), items)
        print(name, number, figures, flush=True)
        nights.append(figures)
        starts = {"upl": upl.run.uri, "bpr": bpr.run.uri}
    return {"nights": nights, "pushed": pushed}


def _is_promoted(model: StoredModel, pointer: Pointer) -> bool:
    try:
        promote(model.run, pointer, model.config)
    except CheckFailed as error:
        print(error)
        promote(model.run, pointer, model.config, force=True)
        return False
    return True


def _list_for_everyone(model: StoredModel) -> Array:
    users = find_users(model, sample_model_users(model, sum(model.buckets.users)))
    return open_recommender(model).lists(users, _K).item


def _describe_lists(upl: StoredModel, bpr: StoredModel) -> Figures:
    assert upl.dial
    items, by_bpr = (len(np.unique(_list_for_everyone(model))) for model in (upl, bpr))
    return {"debias": upl.dial.debias, "items": items, "items of BPR": by_bpr}


def _judge(upl: StoredModel, bpr: StoredModel, cold: StoredModel, test_log: str) -> Figures:
    """For the users who had clicked before, as the dial changes no one else's list."""

    def recall_by_user(model: StoredModel, baseline: str | None = None) -> Array:
        test = read_evaluation_rows(model, model.config, test_log)
        lists = build_baselines(model, test, _K)[baseline] if baseline else None
        contender = lists or Contender(test.make_lists(_K))
        found = measure_by_subset(model, test, contender, model.config.evaluation)["all"]
        is_returning = np.isin(np.unique(test.relevant.row), test.groups["returning_users"])
        return np.asarray(found[f"recall@{_K}"][is_returning])

    models = {"served": upl, "at 0": upl.with_debias(0), "cold": cold, "BPR": bpr}
    recalls = {name: recall_by_user(model) for name, model in models.items()}
    recalls["lately popular"] = recall_by_user(upl, "lately_popular")
    interval = estimate_interval(recalls["served"] - _LEAST_KEPT * recalls["at 0"])
    means = {name: float(by_user.mean()) for name, by_user in recalls.items()}
    return means | {"clearly under": bool(interval and interval[1] < 0)}


def _push_two_items(log: pd.DataFrame, period: int) -> tuple[pd.DataFrame, list[str]]:
    """New accounts click one forgotten item. Older ones click another, as often as the 3rd hit."""
    end, by_item = log["timestamp"].max(), log.groupby("item")["timestamp"].agg(["max", "size"])
    items = list(by_item[by_item["size"] <= 3].sort_values("max").index[:2])
    latest = log[log["timestamp"] > end - period].drop_duplicates(["user", "item"])
    clicks = latest["item"].value_counts().iloc[2]
    regulars = log["user"][log["timestamp"] <= end - 2 * period].drop_duplicates()
    log = faults.add_new_accounts(log, items[0], _ACCOUNTS)
    times = np.linspace(end - period, end, clicks).astype(int)
    users = regulars.sample(clicks, random_state=0).to_numpy()
    return faults.append(log, users, items[1], times), items


def _measure_shares(model: StoredModel, items: list[str]) -> list[float]:
    listed, users = _list_for_everyone(model), sum(model.buckets.users)
    return [np.count_nonzero(listed == item) / users for item in find_items(model, items)]


def _summarise_recall(nights: pd.DataFrame) -> list[object]:
    nights = nights[1:]
    served, at_0, *others = (
        nights[name].mean() for name in ("served", "at 0", "cold", "BPR", "lately popular")
    )
    kept = [f"{served / at_0:.1%}", f"{(nights['served'] / nights['at 0']).min():.0%}"]
    under = int(nights["clearly under"].sum())
    return [f"{served:.4f}", f"{at_0:.4f}", *kept, under, *(f"{mean:.4f}" for mean in others)]


def _summarise_lists(nights: pd.DataFrame) -> list[object]:
    change = np.exp(np.abs(np.diff(np.log(nights["items"]))).max())
    return [
        f"{nights['debias'].min():g} to {nights['debias'].max():g}",
        *(f"{nights[name].mean():,.0f}" for name in ("items", "items of BPR")),
        f"{change:.2f}×",
        nights["refused"].sum(),
    ]
