"""A shop whose users each like one topic, and a catalogue that tells each item's topic."""

import numpy as np
import pandas as pd

from tests.support import write

TOPICS = ["garden", "kitchen", "music", "sport", "toys", "travel"]
LOGGED, LISTED = 240, 300
SETTINGS = {"method": "bpr", "train.loss": "softmax", "pairs.negatives": 2, "train.epochs": 6}


def topic_of(name):
    return int(name[1:]) % len(TOPICS)


def clicks(seed=0, users=300, each=10):
    rng, user = np.random.default_rng(seed), np.repeat(np.arange(users), each)
    topic = np.where(rng.random(len(user)) < 0.85, user, rng.integers(6, size=len(user))) % 6
    item = topic + 6 * rng.integers(LOGGED // 6, size=len(user))
    rows = pd.DataFrame({"user": [f"u{n}" for n in user], "item": [f"i{n}" for n in item]})
    return rows.drop_duplicates(ignore_index=True)


def catalogue(items=range(LISTED)):
    return pd.DataFrame(
        {
            "item": [f"i{n}" for n in items],
            "title": [f"A fine thing number {n}" for n in items],
            "shelf": [TOPICS[n % 6] for n in items],
            "price": [n * 7 % 41 + 0.5 for n in items],
        }
    )


def on_topic(lists):
    rows = lists.to_pylist()
    return np.mean([topic_of(row["user"]) == topic_of(row["item"]) for row in rows])


def calibrate(upl, run, folder):
    rng = np.random.default_rng(0)
    user, item = rng.integers(300, size=6000), rng.integers(LOGGED, size=6000)
    click = rng.random(6000) < 0.1 + 0.3 * (user % 6 == item % 6) + 0.5 * (item % 6 == 0)
    rows = "".join(f"u{u},i{i},{int(c)}\n" for u, i, c in zip(user, item, click, strict=True))
    done = upl("calibrate", run, "--sample", write(folder, f"user,item,click\n{rows}", "shown.csv"))
    assert "The model is calibrated" in done.out


USERS = [f"u{n}" for n in range(60)]
