"""A log as it was on two nights."""

import json
from pathlib import Path

from tests.fashions import DAY, fashions

ROWS, BPR = fashions(), {"method": "bpr", "split.validation": 0.05}
YESTERDAY = ROWS[ROWS["timestamp"] < ROWS["timestamp"].max() - DAY]


def name_current(upl, pointer="current"):
    return Path(json.loads(upl("status", pointer, "--json").out)["run"]).name
