"""The checks of `upl promote` on consecutive days of real logs, and on five bad nights."""

import shutil
from functools import partial

import pandas as pd

from benchmarks import faults
from benchmarks.bench import Bench, show
from benchmarks.timed_logs import read_timed_log
from upl_dist._config import Config, override
from upl_dist._promotion.check import Check
from upl_dist._promotion.checks import run_checks
from upl_dist._store.model import StoredModel
from upl_dist._store.pointer import Night

_LOGS, _DAYS = ("MovieTweetings", "Online Retail"), 4
_BAD_NIGHTS: dict[str, faults.Fault] = {
    "cut off after 80%": faults.cut_off,
    "users shuffled": partial(faults.shuffle, column="user"),
    "items shuffled": partial(faults.shuffle, column="item"),
    "one day missing": faults.lose_a_day,
    "a thin last day": faults.thin_last_day,
}


def measure(bench: Bench) -> None:
    """Each night starts warm from the last good one, as the daily job does."""
    rows, names, folder = [], list[str](), bench.work / "gate"
    shutil.rmtree(folder, ignore_errors=True)
    for name in _LOGS:
        log, current, history = read_timed_log(bench, name), None, list[Night]()
        days = log["timestamp"] // faults.DAY
        nights = {f"day {n + 1}": log[days <= day] for n, day in enumerate(days.unique()[-_DAYS:])}
        bad_nights = {fault: spoil(log) for fault, spoil in _BAD_NIGHTS.items()}
        for night, clicks in (nights | bad_nights).items():
            model = _train(bench, clicks, f"{folder}/{name}, {night}", current)
            checks, figures = run_checks(model, current, history, Config())
            if current:
                cells = {check.name: _format_check(check) for check in checks}
                names = names or list(cells)  # A good night comes first, and has every check.
                rows.append([name, night, *(cells.get(check, "") for check in names)])
                print(*rows[-1], sep=" | ", flush=True)
            if night in list(nights)[:-1]:  # The bad nights stand in for the last day.
                current = model
                history.append(figures)
    show(["log", "night", *names], rows)


def _train(bench: Bench, clicks: pd.DataFrame, out: str, start: StoredModel | None) -> StoredModel:
    config = override(Config(), {"train.warm_start": start and start.run.uri})
    return StoredModel(bench.pipeline.run_all(clicks, out, config))


def _format_check(check: Check) -> str:
    text = "" if check.value is None else f"{check.value:.3g}"
    return text if check.passed else f"**{text}**"
