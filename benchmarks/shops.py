"""Generated shops, whose customers are known."""

import numpy as np
import pandas as pd

SHELVES, SHELF_ITEMS = 10, 30
START, DAY = 1_700_000_000, 86_400
_DAYS = 200


def generate_browsers(seed: int, users: int = 600) -> pd.DataFrame:
    """Each looks at 14 items of one shelf, and buys 6 of another. Item n is on shelf n // 30."""
    rng, rows = np.random.default_rng(seed), []
    for user in range(users):
        shelves = rng.permutation(SHELVES)[:2]
        for event, shelf, count in zip(("view", "buy"), shelves, (14, 6), strict=True):
            items = shelf * SHELF_ITEMS + rng.permutation(SHELF_ITEMS)[:count]
            rows += [(f"u{user}", f"i{item}", event) for item in items]
    return pd.DataFrame(rows, columns=["user", "item", "event"])


def generate_regulars(seed: int, users: int = 300) -> pd.DataFrame:
    """Each tries 20 items of one shelf, and buys every third of them again for a few weeks."""
    rng, rows = np.random.default_rng(seed), []
    for user in range(users):
        shelf = rng.integers(SHELVES)
        for item in shelf * SHELF_ITEMS + rng.permutation(SHELF_ITEMS)[:20]:
            again = rng.uniform(0, 50, rng.poisson(6) * (rng.random() < 1 / 3))
            days = rng.uniform(0, _DAYS) + np.append(0, again)
            rows += [(f"u{user}", f"i{item}", START + int(day * DAY)) for day in days[days < _DAYS]]
    table = pd.DataFrame(rows, columns=["user", "item", "timestamp"])
    return table.sort_values("timestamp", kind="stable", ignore_index=True)
