"""What goes wrong with a log: its times, and whole nights.

Each takes and gives a table of user, item and timestamp, in seconds and in order of time.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

Fault = Callable[[pd.DataFrame], pd.DataFrame]

DAY = 86_400
_NEW_YEAR_2099 = 4_070_908_800


def date_in_2099(rows: pd.DataFrame, count: int = 70) -> pd.DataFrame:
    return _restamp(rows, _draw(len(rows), count), _NEW_YEAR_2099)


def restamp_old_rows(rows: pd.DataFrame, oldest: bool = False) -> pd.DataFrame:
    """6% of the rows, within the ten minutes after the last."""
    count = int(0.06 * len(rows))
    chosen = np.arange(count) if oldest else _draw(len(rows) // 2, count)
    return _restamp(rows, chosen, rows["timestamp"].max() + np.linspace(1, 600, count).astype(int))


def turn_to_epoch(rows: pd.DataFrame, newest: int) -> pd.DataFrame:
    iso = pd.to_datetime(rows["timestamp"], unit="s").astype(str)
    is_old = np.arange(len(rows)) < len(rows) - newest
    return rows.assign(timestamp=iso.where(is_old, rows["timestamp"].astype(str)))


def add_late_user(rows: pd.DataFrame, clicks: int = 40, days: int = 700) -> pd.DataFrame:
    times = rows["timestamp"].max() + days * DAY + 60 * np.arange(clicks)
    return append(rows, "late", _draw_items(rows, clicks), times)


def add_robots(rows: pd.DataFrame, robots: int = 3) -> pd.DataFrame:
    """They click the same items, and have the last 5% of the clicks to themselves."""
    items = _draw_items(rows, len(rows) // 19 // robots + 1)
    times = rows["timestamp"].max() + np.linspace(1, DAY, len(items)).astype(int)
    for robot in range(robots):
        rows = append(rows, f"robot{robot}", items, times)
    return rows


def add_news(rows: pd.DataFrame, items: list[str]) -> pd.DataFrame:
    """No fault: within ten minutes, many users give 6% more clicks to a few items."""
    rng, count = np.random.default_rng(0), int(0.06 * len(rows))
    times = rows["timestamp"].max() + np.linspace(1, 600, count).astype(int)
    return append(rows, rng.choice(rows["user"].unique(), count), rng.choice(items, count), times)


def add_new_accounts(rows: pd.DataFrame, item: str, accounts: int) -> pd.DataFrame:
    """Each clicks that item and no other, in the log's last ten minutes."""
    times = rows["timestamp"].max() - np.linspace(600, 0, accounts).astype(int)
    return append(rows, [f"account{number}" for number in range(accounts)], item, times)


def thin_last_day(rows: pd.DataFrame) -> pd.DataFrame:
    """A tenth of it is left."""
    is_last = rows["timestamp"] > rows["timestamp"].max() - DAY
    return rows[~is_last | (np.arange(len(rows))[::-1] % 10 == 0)]


def cut_off(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[: len(rows) * 4 // 5]


def shuffle(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    return rows.assign(**{column: np.random.default_rng(0).permutation(rows[column])})


def lose_a_day(rows: pd.DataFrame) -> pd.DataFrame:
    """One partition of a table that is partitioned by day, from its middle."""
    days = rows["timestamp"] // DAY
    return rows[days != days.iloc[len(rows) // 2]]


def _draw(among: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(among, count, replace=False)


def _draw_items(rows: pd.DataFrame, count: int) -> np.ndarray:
    items = np.asarray(rows["item"].unique())
    return items[_draw(len(items), count)]


def _restamp(rows: pd.DataFrame, chosen: np.ndarray, times: object) -> pd.DataFrame:
    stamps = rows["timestamp"].to_numpy().copy()
    stamps[chosen] = times
    return rows.assign(timestamp=stamps).sort_values("timestamp", kind="stable")


def append(rows: pd.DataFrame, users: object, items: object, times: object) -> pd.DataFrame:
    more = pd.DataFrame({"user": users, "item": items, "timestamp": times})
    return pd.concat([rows, more], ignore_index=True)
