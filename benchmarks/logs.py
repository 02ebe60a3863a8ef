"""Large generated logs, with tastes and a long tail."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

_TOPICS = 200


def generated_log(folder: Path, users: int, items: int, clicks: int, skewed: bool = False) -> Path:
    """Four clicks in five fall in the user's own topic. Every user and every item has one.

    `skewed` adds an item that everyone clicked and a user with 50,000 clicks.
    """
    path = folder / f"log-{users}-{items}-{clicks}{'-skewed' * skewed}.csv"
    if path.exists():
        return path
    rng, drawn = np.random.default_rng(0), clicks * 6 // 5
    user = rng.integers(users, size=drawn)
    user[:users] = np.arange(users)
    topic = np.where(rng.random(drawn) < 0.8, user % _TOPICS, rng.integers(_TOPICS, size=drawn))
    item = (rng.random(drawn) ** 2 * (items // _TOPICS)).astype(int) * _TOPICS + topic
    item[:items] = np.arange(items)
    first = np.sort(np.unique(user * items + item, return_index=True)[1])[:clicks]
    user, item = user[first], item[first]
    if skewed:
        user = np.concatenate([user, np.arange(users), np.zeros(50_000, int)])
        item = np.concatenate([item, np.zeros(users, int), np.arange(50_000)])
    csv.write_csv(pa.table({"user": user, "item": item}), path.with_suffix(".draft"))
    return path.with_suffix(".draft").rename(path)
