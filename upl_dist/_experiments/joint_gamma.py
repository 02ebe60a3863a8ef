"""UPL as the authors' program trains it: γ is learnt at the same time, from the j of each batch.

Both models ride in one pair of tables. A row is the ranker's factors, then γ's factors, then γ's
bias, and the one-column table of an MLP holds γ's global bias. The shards are UBPR's, because
they keep the clicked draws of j that γ learns from.
"""

import dataclasses
from typing import Any

from upl_dist._config import Config, override
from upl_dist._method.shared import irrelevance
from upl_dist._store.prepared import Prepared
from upl_dist._store.run import Run


def widen_for_both_models(config: Config) -> Config:
    """The settings of a run that has room for both models."""
    wide = {"train.dim": 2 * config.train.dim + 1, "train.ranker": "mlp", "train.hidden": 1}
    return override(config, {"method": "ubpr_nclip", **wide})


def fit_jointly(run: Run, config: Config) -> None:
    """`config` comes from `widen_for_both_models`."""
    from upl_dist._training.loop.ranker_task import build_ranker_task
    from upl_dist._training.loop.task import Task
    from upl_dist._training.worker import fit_custom_ranker

    def build_task(prepared: Prepared, config: Config) -> Task:
        return dataclasses.replace(build_ranker_task(prepared, config), custom_loss=_compute_loss)

    fit_custom_ranker(
        run,
        config,
        run.plan("train", config, "joint γ"),
        build_task,
    )


def _compute_loss(task: Any, vectors: list[Any], ubpr_weight: Any, constants: list[Any]) -> Any:
    import tensorflow as tf

    users, clicked, drawn, layers = vectors
    dim, theta_i, theta_j = task.settings.dim // 2, constants[0][:, 2], constants[1][:, 2]
    products = users * drawn
    s_i, s_j = tf.reduce_sum((users * clicked)[:, :dim], 1), tf.reduce_sum(products[:, :dim], 1)
    logit = tf.reduce_sum(products[:, dim:-1], 1) + users[:, -1] + drawn[:, -1] + layers[-1, 0]
    label = 1 - ubpr_weight * theta_i  # UBPR's weight is (1 - c_j / θ_j) / θ_i.
    rel_mf = label * tf.math.softplus(-logit) + (1 - label) * tf.math.softplus(logit)
    weight = irrelevance(tf.math, theta_j, tf.stop_gradient(logit)) / theta_i
    unclicked_only = tf.where(label < 0.5, weight, 0.0)
    return rel_mf + task.objective.row_loss(tf.math, s_i, s_j, unclicked_only, *constants)
