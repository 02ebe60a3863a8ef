"""Lets held-out clicks choose the length of the vectors of items without clicks."""

import numpy as np

from upl_dist._config import Config
from upl_dist._method import Array
from upl_dist._method.ranks import ScoredItems
from upl_dist._method.weights import METHODS
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.finishing.item_biases import compute_item_biases, order_likeliest_first
from upl_dist._training.loop.item_features import ItemFeatures
from upl_dist._training.selection.held_out import FEWEST_USERS, HeldOutRanks
from upl_dist._training.state.tables import Tables

_SCALES = 2 ** np.arange(-2, 3.01, 0.25)
_AFFORDABLE = 0.005  # Of the best recall.


def choose_new_item_scale(
    prepared: Prepared,
    config: Config,
    tables: Tables,
    features: ItemFeatures,
    strengths: BiasStrengths | None,
    group: ProcessGroup,
) -> float:
    """The longest at which their vectors cost next to no recall. Every worker must call it.

    The catalogue's other new items compete too: the log's are just those that will be clicked.
    """
    if config.train.new_item_scale:
        return config.train.new_item_scale
    # A pointwise score is the logit of a small chance, so a longer vector would only bury its item.
    if METHODS[config.method].click:
        return 1
    logged, more = prepared.n_items, (0, features.encoded.summary.new)
    is_new = np.pad(prepared.counts == 0, more, constant_values=True)
    if not is_new.any():
        return 1

    held_out = HeldOutRanks(prepared, tables, group, config.seed)
    if held_out.users < FEWEST_USERS:
        return 1
    biases = compute_item_biases(strengths, prepared, group).add_unclicked(more[1])

    def fetch_vectors(items: Array) -> Array:
        vectors = np.empty((len(items), tables.items.width), np.float32)
        vectors[items < logged] = tables.layout.fetch(items[items < logged])
        with group.together():
            vectors[items >= logged] = features.predict_vectors(
                features.final, items[items >= logged]
            )
        return vectors

    def score_items(items: Array) -> ScoredItems:
        vectors, offsets, _ = biases.score_as_served(items, fetch_vectors(items))
        factors = (_SCALES[:, None] ** is_new[items]).astype(np.float32)
        return ScoredItems(vectors, np.broadcast_to(offsets, factors.shape), factors)

    order = np.r_[order_likeliest_first(prepared, group), logged : len(is_new)]
    recalls = held_out.average(held_out.smooth_recall(held_out.rank(score_items, order)))
    best = int(recalls.argmax())
    affordable = np.minimum.accumulate(recalls[best:] >= recalls[best] * (1 - _AFFORDABLE))
    return round(float(_SCALES[best:][affordable][-1]), 3)
