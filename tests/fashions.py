"""A log with times, in which users have tastes and each item is in fashion for a while."""

import numpy as np
import pandas as pd

START, DAY, DAYS = 1_700_000_000, 86_400, 60
DEFAULTS = {"train.popularity": None, "train.trend": None, "train.refit": True, "method": "bpr"}


def fashions(seed=0, users=400, items=150, clicks=12_000):
    rng = np.random.default_rng(seed)
    taste = rng.normal(size=(users, 3)) @ rng.normal(size=(3, items))
    peak, user, day = (
        rng.uniform(0, DAYS, items),
        rng.integers(users, size=clicks),
        rng.uniform(0, DAYS, clicks),
    )
    appeal = taste[user] - np.abs(day[:, None] - peak) / 3
    item = np.argmax(appeal + rng.gumbel(size=appeal.shape), axis=1)
    columns = {"user": [f"u{n}" for n in user], "item": [f"i{n}" for n in item]}
    rows = pd.DataFrame(columns | {"timestamp": (START + day * DAY).astype(int)})
    return rows.sort_values("timestamp").drop_duplicates(["user", "item"], ignore_index=True)


def pairs_of(rows):
    return set(zip(rows["user"], rows["item"], strict=True))
