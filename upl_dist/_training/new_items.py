"""Lets held-out clicks choose the length of the vectors of items without clicks."""

import numpy as np

from upl_dist._method import Array
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import Terms
from upl_dist._training.cluster.team import Team
from upl_dist._training.item_features import ItemFeatures
from upl_dist._training.item_terms import ItemTerms
from upl_dist._training.recall_estimate import FEWEST_USERS, RecallEstimate, promise_of
from upl_dist._training.state.tables import Tables

_SCALES = 2 ** np.arange(-2, 3.01, 0.25)
_AFFORDABLE = 0.005  # Of the best recall.


def choose_scale(
    prepared: Prepared,
    tables: Tables,
    features: ItemFeatures,
    terms: Terms | None,
    team: Team,
    seed: int,
) -> float:
    """The longest at which their vectors cost next to no recall. Every worker must call it.

    The catalogue's other new items compete too: the log's are just those that will be clicked.
    """
    logged, more = prepared.n_items, (0, features.encoded.summary.new)
    is_new = np.pad(prepared.counts == 0, more, constant_values=True)
    if not is_new.any():
        return 1

    def vectors_of(items: Array) -> Array:
        parts, start = [tables.layout.fetch(items[items < logged])], logged
        with team.together():
            for block in features.new_vectors(features.final):
                parts.append(block[items[(start <= items) & (items < start + len(block))] - start])
                start += len(block)
        return np.concatenate(parts)

    promise = np.pad(promise_of(prepared, team), more)
    promise += is_new * (promise.sum() / is_new.sum())
    estimate = RecallEstimate(prepared, tables, team, promise, seed, vectors_of)
    if estimate.users < FEWEST_USERS:
        return 1
    found = ItemTerms.of(terms, prepared, tables.layout, team).with_new(more[1])
    offsets = np.zeros(len(is_new)) if found.offsets is None else found.offsets
    direction = np.array(found.terms.direction) if found.terms and found.terms.direction else None
    by_scale = [
        estimate.by_user([offsets[estimate.items]], direction, scale ** is_new[estimate.items])[0]
        for scale in _SCALES
    ]
    recalls = estimate.means(np.array(by_scale))
    best = int(recalls.argmax())
    affordable = np.minimum.accumulate(recalls[best:] >= recalls[best] * (1 - _AFFORDABLE))
    return round(float(_SCALES[best:][affordable][-1]), 3)
