"""Pointwise batches as the authors' program draws them: half clicks, half any unclicked cells.

Our shards pair a click with a cell of the same user, weighted to the same expectation. But Adam
scales each user's step by that user's own gradients, which cancels much of the weight: users with
many clicks then get more than their share of the cells, and Rel-MF beats its published figure.
"""

import dataclasses
from typing import Any

import numpy as np

from upl_dist._config import Config
from upl_dist._config.resolved import build_weighting
from upl_dist._method.sampling import Pairs
from upl_dist._method.weights import Triples
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run


def draw_cells(prepared: Prepared, config: Config) -> Pairs:
    """All batches of a run with one bucket. Even rows are clicks, of weight 0; odd ones, cells."""
    assert config.train.steps
    clicks, rng = prepared.read_training(0), np.random.default_rng(config.seed)
    half, items = config.train.steps * config.train.batch // 2, prepared.n_items
    unclicked = np.ones((clicks.n_users, items), bool)
    unclicked[clicks.user, clicks.item] = False
    user, j = np.divmod(rng.choice(np.flatnonzero(unclicked), half), items)
    weighting = build_weighting(config, prepared.theta, prepared.counts, clicks.n_users, None)
    assert weighting.noclick is not None
    one = np.ones(half)
    cells = Triples(one, one, one, one == 0, weighting.noclick[j], cells=one, w=weighting.w)
    click = rng.integers(len(clicks), size=half)
    u, item = (
        np.column_stack(pair).ravel().astype(np.int32)
        for pair in ((clicks.user[click], user), (clicks.item[click], j))
    )
    weight = np.column_stack([0 * one, weighting.method.weight(cells)]).ravel()
    return Pairs(u, item, item, weight.astype(np.float32))


def fit_on_cells(run: Run, config: Config) -> None:
    from upl_dist._training.feed.sources import Piece
    from upl_dist._training.loop.ranker_task import build_ranker_task
    from upl_dist._training.loop.task import Task
    from upl_dist._training.worker import fit_custom_ranker

    @dataclasses.dataclass
    class Drawn:
        pairs: Pairs
        blocks: None = None

        def pieces(self, epoch: int) -> list[Piece]:
            return [Piece(0, len(self.pairs.u), lambda: self.pairs)]

    def build_task(prepared: Prepared, config: Config) -> Task:
        source = Drawn(draw_cells(prepared, config))
        return dataclasses.replace(
            build_ranker_task(prepared, config), source=source, custom_loss=_compute_loss
        )

    fit_custom_ranker(
        run,
        config,
        run.plan("train", config, "cells"),
        build_task,
    )


def _compute_loss(task: Any, vectors: list[Any], weight: Any, constants: list[Any]) -> Any:
    import tensorflow as tf

    score = tf.reduce_sum(vectors[0] * vectors[1], 1)
    if_clicked = constants[0] * tf.cast(weight == 0, tf.float32)[:, None]
    return task.objective.row_loss(tf.math, score, score, weight, if_clicked, constants[1])
