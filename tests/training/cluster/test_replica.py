from types import SimpleNamespace

import numpy as np
import pytest


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("rows", [None, [7, 0, 3]])
@pytest.mark.parametrize(("width", "length"), [(5, 0.0), (19, 2.0), (64, 2.0)])
def test_like_changes_are_averaged_and_opposed_ones_added(fused, rows, width, length):
    import tensorflow as tf

    from upl_dist._training.cluster.replica import Replica
    from upl_dist._training.state.embeddings import Table

    rng, table = np.random.default_rng(0), Table(9, width, "adagrad", length)
    table.start(range(9), rng.standard_normal((9, width), np.float32))
    exchange, before = Replica(table, SimpleNamespace(size=2), fused), table.read(range(9))
    exchange.begin_round()
    moved = np.arange(9) if rows is None else np.array(rows)
    change = rng.standard_normal((len(moved), width), np.float32)
    table.write(moved, {"vector": before["vector"][moved] + change})
    table.write(moved, {"accumulator": before["accumulator"][moved] + 1})

    # Another worker moved the odd rows the same way, and the even ones half as far back.
    alike = moved[:, None] % 2 == 1
    other = np.where(alike, change, -change / 2)
    theirs = np.c_[other, np.full(len(moved), 2), np.square(other).sum(axis=1)].astype("f")
    named = rows and tf.constant(rows, tf.int64)
    exchange._apply(named, exchange._changes(named) + theirs)

    before["vector"][moved] += np.where(alike, change, change / 2)
    before["accumulator"][moved] += 3
    if length:
        before["vector"] *= length / np.linalg.norm(before["vector"], axis=1, keepdims=True)
    for name, found in table.read(range(9)).items():
        np.testing.assert_allclose(found, before[name], atol=1e-5)
    assert not np.any(exchange._changes(None))
