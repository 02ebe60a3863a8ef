"""Starting weights that depend on the seed, and not on who owns which bucket or item."""

import math

import numpy as np

from upl_dist._method import Array
from upl_dist._method.rankers import draw_initial_layers
from upl_dist._store.large import split_rows
from upl_dist._store.prepared import Prepared
from upl_dist._training.loop.task import Task
from upl_dist._training.state.tables import Tables

_SPREAD = 0.01


def initialise(task: Task, prepared: Prepared, tables: Tables) -> None:
    settings, biases = task.settings, task.objective.biases

    def stream(*key: int) -> np.random.Generator:
        return np.random.default_rng([task.seed, *key])

    def draw(rng: np.random.Generator, rows: int, of: int) -> Array:
        if settings.optimizer == "adam":
            glorot = math.sqrt(6 / (of + settings.dim))
            return rng.uniform(-glorot, glorot, (rows, settings.dim)).astype(np.float32)
        return rng.standard_normal((rows, settings.dim), np.float32) * np.float32(_SPREAD)

    for bucket, span in tables.spans.items():
        users = draw(stream(2**31, bucket), len(span), prepared.n_users)
        if biases:
            users[:, -1] = 1
        tables.users.start(span, users)
    rng = stream(2**31 + 1)
    for span in split_rows(prepared.n_items, settings.dim):
        mine, rows = tables.layout.locate(np.arange(span.start, span.stop))
        items = draw(rng, len(span), prepared.n_items)[mine]
        if biases:
            items[:, -2], items[:, -1] = 1, _compute_click_logits(prepared, span.start + mine)
        tables.layout.table.start(rows, items)
    if tables.layers:
        layers = draw_initial_layers(stream(2**31 + 2), settings.dim, settings.hidden)
        tables.layers.start(range(len(layers)), layers)


def _compute_click_logits(prepared: Prepared, items: Array) -> Array:
    """Each item starts at its own click rate, far below the 1/2 that a zero score means."""
    exposed = np.maximum(prepared.theta[items], 1 / prepared.n_users) * prepared.n_users
    rate = np.clip(np.maximum(prepared.counts[items], 0.01) / exposed, 1e-9, 0.9)
    return np.log(rate / (1 - rate))
