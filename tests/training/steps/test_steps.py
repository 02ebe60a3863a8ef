import dataclasses
from functools import partial

import numpy as np
import pytest

from tests.training.tables import lone_tables, step_of, train
from upl_dist._config import override
from upl_dist._method.losses import Objective
from upl_dist._method.sampling import Pairs
from upl_dist._store.prepared import Prepared
from upl_dist._training.loop.ranker_task import build_ranker_task

OBJECTIVES = [
    Objective("pairwise", 0.02, scale=0.7),
    Objective("pairwise", 0.02, floor=-0.3),
    Objective("squared", 0.01),
    Objective("log", 0.01, scale=0.5, biases=True),
    Objective("likelihood", 0.01, biases=True),
]


def build(run, objective, **settings):
    prepared, rng = Prepared(run), np.random.default_rng(0)
    settings |= {"loss": "logistic", "popularity": 0}
    task = build_ranker_task(
        prepared, override(run.config(), {f"train.{k}": v for k, v in settings.items()})
    )
    constants = rng.uniform(0.1, 1, task.item_constants.shape).astype(np.float32)
    task = dataclasses.replace(task, objective=objective, item_constants=constants)
    tables = lone_tables(task, prepared, range(4))
    for table in filter(None, (tables.users, tables.items, tables.layers)):
        table.start(range(table.rows), rng.normal(0, 0.3, table.vector.shape))
    return task, tables


def random_pairs(rows, least_weight=0.1):
    rng = np.random.default_rng(1)
    u, i, j = rng.integers([[0], [0], [60]], [[50], [60], [120]], (3, rows), dtype=np.int32)
    return Pairs(u, i, j, rng.uniform(least_weight, 3, rows).astype(np.float32))


@pytest.mark.parametrize("dim", [7, 17, 64])
@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda o: o.loss)
def test_the_fused_op_matches_the_autodiff_step(trained, objective, dim):
    pairs = random_pairs(300, -2 if objective.loss == "pairwise" else 0.1)
    (task, ours), (_, theirs), (_, start) = (
        build(trained, objective, dim=dim, batch=8) for _ in range(3)
    )
    fused, ops = (
        partial(train, step_of(name, task, tables))
        for name, tables in (("fused", ours), ("ops", theirs))
    )
    assert fused(pairs.rows(slice(1))) == pytest.approx(ops(pairs.rows(slice(1))), rel=1e-4)
    fused(pairs), ops(pairs)
    for name in ("users", "items"):
        for one, other, first in zip(
            *(getattr(t, name).variables for t in (ours, theirs, start)), strict=True
        ):
            np.testing.assert_allclose(one.numpy(), other.numpy(), atol=2e-4, rtol=1e-4)
            assert np.abs(one.numpy() - first.numpy()).max() > 0.01


@pytest.mark.parametrize(("column", "index"), [("u", 10**6), ("i", 120), ("j", -1)])
def test_the_fused_op_refuses_an_index_out_of_range_before_it_writes(trained, column, index):
    import tensorflow as tf

    task, tables = build(trained, OBJECTIVES[0])
    pairs, before = random_pairs(20_000), tables.items.vector.numpy()
    getattr(pairs, column)[-1] = index
    with pytest.raises(tf.errors.InvalidArgumentError, match="out of range"):
        train(step_of("fused", task, tables), pairs)
    np.testing.assert_array_equal(tables.items.vector.numpy(), before)


@pytest.mark.parametrize("settings", [{"ranker": "mlp"}, {"optimizer": "adam"}], ids=str)
def test_padding_changes_nothing(trained, settings):
    ends = []
    for batch in (20, 64):
        task, tables = build(trained, OBJECTIVES[2], batch=batch, **settings)
        loss = train(step_of("ops", task, tables), random_pairs(20))
        ends.append(
            [loss, *(v.numpy() for t in filter(None, tables.variables) for v in t.variables)]
        )
    for padded, exact in zip(*ends, strict=True):
        np.testing.assert_allclose(padded, exact, rtol=1e-4, atol=1e-6)
