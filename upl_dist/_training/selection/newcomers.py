"""Lets newcomers' held-out clicks choose the list of a user who has no click yet.

The average user's list suits those who stay. Newcomers often take what is popular, or lately so.
"""

import numpy as np

from upl_dist._config import Config
from upl_dist._method import Array
from upl_dist._method.ranks import ScoredItems
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import BiasStrengths, NewcomerList
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.item_biases import (
    compute_item_biases,
    order_likeliest_first,
    score_for_newcomers,
)
from upl_dist._training.selection.held_out import FEWEST_USERS, HeldOutRanks
from upl_dist._training.state.tables import Tables


def choose_newcomer_list(
    prepared: Prepared,
    config: Config,
    tables: Tables,
    strengths: BiasStrengths,
    group: ProcessGroup,
) -> NewcomerList | None:
    """None if they keep the average user's. Every worker must call it."""
    held_out = HeldOutRanks(prepared, tables, group, config.seed, newcomers=True)
    if held_out.users < FEWEST_USERS:
        return None
    biases = compute_item_biases(strengths, prepared, group)

    def score_items(items: Array) -> ScoredItems:
        return biases.score_as_served(items, tables.layout.fetch(items))

    [as_average_user] = held_out.rank(score_items, order_likeliest_first(prepared, group))
    half_lives = [*(prepared.period.list_half_lives() if prepared.period else ()), None]
    by_list = np.array(
        [_rank(held_out.items, score_for_newcomers(prepared, group, life)) for life in half_lives]
    )
    best = int(held_out.average(held_out.smooth_recall(by_list)).argmax())
    gain = held_out.measure_gain(by_list[0], by_list[best])
    best = best if gain.mean > 2 * gain.error else 0
    gain = held_out.measure_gain(as_average_user, by_list[best])
    if gain.mean <= gain.error:
        return None
    ranks = np.array([as_average_user, by_list[best]])
    before, after = held_out.measure_recall(ranks).tolist()
    return NewcomerList(half_life=half_lives[best], recalls=(before, after))


def _rank(items: Array, scores: Array) -> Array:
    """In the one list that all get. An item loses its ties."""
    return np.asarray(len(scores) - np.searchsorted(np.sort(scores), scores[items]))
