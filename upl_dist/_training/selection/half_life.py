"""Replays the log's latest periods to estimate the trend's half-life."""

import numpy as np

from upl_dist._data.splits import ALL_CLICKS
from upl_dist._method.bias_fit import Prior, round_estimate
from upl_dist._method.biases import DAY
from upl_dist._method.half_life import Replay
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.item_biases import count_recent_clicks

_REPLAYED_ITEMS = 8192


def estimate_half_life(run: Run, prior: Prior, group: ProcessGroup) -> float:
    """In days. Every worker must call it."""
    with group.together():
        clicks = Prepared(run, ALL_CLICKS)
    assert clicks.period
    lately = count_recent_clicks(clicks, group, clicks.period.length / DAY)
    likeliest = np.sort(np.argsort(-lately.trusted, kind="stable")[:_REPLAYED_ITEMS])
    replay = Replay(clicks.period, likeliest, prior, lately.trust)
    tally = np.zeros(replay.shape)
    with group.together():
        for bucket in range(group.rank, len(clicks.buckets), group.size):
            tally += replay.tally(clicks.read_training(bucket))
    tally = group.total(tally)
    return group.leader(lambda: round_estimate(replay.estimate(tally)))
