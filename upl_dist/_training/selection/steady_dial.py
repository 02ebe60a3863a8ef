"""Turns the dial so that tonight's lists hold about as many items as last night's.

How far a period's few hits stand out changes from night to night, and with it how many other items
reach a list at the same point of the dial.
"""

import numpy as np

from upl_dist._config import resolved
from upl_dist._method import Array
from upl_dist._method.dial import Dial
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.finishing.item_biases import ItemBiases
from upl_dist._training.loop.trainer import Trainer
from upl_dist._training.selection.candidates import UserSample, find_candidates
from upl_dist._training.selection.priors import read_last_night

_USERS = 4000


def steady_dial(trainer: Trainer, biases: ItemBiases) -> BiasStrengths | None:
    """For the tables that will be served. Every worker must call it."""
    strengths, config, group = biases.strengths, trainer.job.config, trainer.group
    follows_trend = strengths and strengths.trend and resolved.chooses_debias(config)
    if not (strengths and follows_trend and biases.biases is not None):
        return strengths
    assert strengths.debias is not None
    in_full, debias = biases.biases, strengths.debias
    candidates = find_candidates(
        _draw_users(trainer), (1 - debias) * in_full, trainer.tables, group
    )
    last_night = read_last_night(config, group)

    def turn() -> dict[str, float]:
        dial, held = Dial(candidates, in_full, strengths.sharpness or 1), debias
        if last_night and last_night.items_listed:
            held = dial.hold_items_listed(debias, last_night.items_listed)
        return {"debias": held, "items_listed": dial.count_items_listed(held)}

    return strengths.model_copy(update=group.leader(turn))


def _draw_users(trainer: Trainer) -> UserSample:
    prepared, tables, group = trainer.prepared, trainer.tables, trainer.group
    rows: list[Array] = [np.zeros(0, int)]
    seen: list[Array] = [np.zeros((0, 2), int)]
    with group.together():
        for bucket, span in tables.spans.items():
            clicks = prepared.read_seen(bucket)
            rng = np.random.default_rng([trainer.job.config.seed, 2**31 + 7, bucket])
            drawn = (rng.random(len(span)) < _USERS / prepared.n_users) & (clicks.per_user > 0)
            rows.append(span.start + np.flatnonzero(drawn))
            seen.append(np.c_[span.start + clicks.user, clicks.item][drawn[clicks.user]])
    own, (seen_rows, seen_items) = np.concatenate(rows), np.concatenate(seen).T
    first = group.concatenate(np.array([len(own)]))[: group.rank].sum()
    cells = group.concatenate(np.c_[first + np.searchsorted(own, seen_rows), seen_items])
    return UserSample(group.concatenate(tables.users.fetch(own)), Cells(*cells.T))
