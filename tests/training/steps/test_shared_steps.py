import dataclasses
from functools import partial

import numpy as np
import pytest

from tests.training.tables import lone_tables, repeating, step_of, train
from upl_dist import upl_weight
from upl_dist._config import override
from upl_dist._method.rankers import sigmoid
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import Proposal
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.feed.groups import fill, group_pairs
from upl_dist._training.feed.sources import load_in_micro_batches
from upl_dist._training.loop.ranker_task import build_ranker_task

STEPS = pytest.mark.parametrize("step", ["fused", "ops"])
LOSS_SETTINGS = {
    "logistic": {"loss": "logistic"},
    "softmax": {"loss": "softmax"},
    "weighted softmax": {"loss": "softmax", "exposure": "weight"},
}
LOSSES = pytest.mark.parametrize("loss", LOSS_SETTINGS)
# Under accumulators this large, a step is the gradient times a constant.
SUMS, RATE = 1e10, 1e4


class Case:
    """Bucket 1 of a run, with random vectors that are free to change their length."""

    def __init__(self, run, loss, method="upl", dim=16, shared=21, batch=30, free=True):
        settings = {"dim": dim, "shared_negatives": shared, "batch": batch, "temperature": 0.14}
        settings |= LOSS_SETTINGS[loss]
        config = override(run.config(), {f"train.{k}": v for k, v in settings.items()})
        prepared = Prepared(run)
        task = build_ranker_task(prepared, override(config, {"method": method}))
        if free:
            objective = dataclasses.replace(task.objective, length=0)
            task = dataclasses.replace(task, objective=objective)
        self.task, self.theta, self.clicks = task, prepared.theta, prepared.read_training(1)
        self.tables, rng = lone_tables(task, prepared, [0, 1]), np.random.default_rng(0)
        self.proposal = Proposal(prepared.counts)
        self.first = self.tables.spans[1].start
        for table in (self.tables.users, self.tables.items):
            table.start(range(table.rows), rng.normal(0, 0.3, table.vector.shape))
            if free:
                table.write(range(table.rows), {"accumulator": np.full((table.rows, 1), SUMS)})

    def chunk(self, rows):
        [piece, *_] = (
            piece
            for piece in load_in_micro_batches(self.task.source.pieces(0), 0, 0)
            if piece.bucket == 1
        )
        pairs = piece.load().rows(slice(rows))
        pairs = self.weigh_clicks(pairs._replace(u=pairs.u + np.int32(self.first)))
        return pairs, self.task.negative_sampler.draw(
            Chunk(pairs, 1, self.first, 0, 0),
            0,
            RATE,
            self.proposal,
            -(-rows // self.task.sharing.batch),
        )

    def weigh_clicks(self, pairs):
        return self.task.negative_sampler.weigh_clicks(pairs, self.task.item_constants[:, 0])

    def vectors(self):
        return [t.vector.numpy().astype(float) for t in (self.tables.users, self.tables.items)]

    def reference(self, users, items, pairs, negatives, given):
        """The loss of one batch and its penalty, a row at a time, from the public weight.

        `given` is how much each row's click counts.
        """
        objective, total, penalty = self.task.objective, 0, 0
        drawn, gamma_items = negatives.items[0], self.tables.items.gamma.numpy()
        for u, i, j, stored, counts_for in zip(*pairs[:4], given, strict=True):
            clicked = self.clicks.item[self.clicks.user == u - self.first]
            weights, click = np.ones(len(drawn)), 1
            if gamma_items.size:
                gamma = sigmoid(gamma_items[drawn] @ negatives.gamma_users[u - self.first])
                weights = upl_weight(self.theta[i], self.theta[drawn], gamma)
                click = 1 / self.theta[i]
            weights, click = weights * counts_for, click * counts_for
            kept = 1 - len(clicked) / len(items)
            weights = np.append(
                weights * negatives.weights[0] * ~np.isin(drawn, clicked) / kept, stored
            )
            gaps = (items[np.append(drawn, j)] - items[i]) @ users[u]
            if objective.exposure_floor:
                gaps += np.log(self.theta[np.append(drawn, j)] / self.theta[i])
                weights, click = weights * self.theta[i], click * self.theta[i]
            if objective.loss == "softmax":
                negatives_sum = len(items) * np.mean(weights * kept / click * np.exp(gaps))
                total += click / kept * np.log1p(negatives_sum)
            else:
                total += np.mean(weights * np.logaddexp(0, gaps))
            penalty += sum(v @ v for v in (users[u], items[i], items[j])) / 2
        return objective.scale * total, objective.l2 * penalty


@STEPS
@LOSSES
@pytest.mark.parametrize(("method", "dim"), [("upl", 64), ("bpr", 13)])
def test_a_step_follows_the_gradient_of_a_numpy_reference(trained, step, loss, method, dim):
    case = Case(trained, loss, method, dim)
    (pairs, negatives), before = case.chunk(29), case.vectors()
    given = np.random.default_rng(2).uniform(0.5, 4, 29).astype(np.float32)
    pairs = pairs._replace(weight=pairs.weight * given, click_weight=pairs.click_weight * given)
    batch = pairs, negatives, given
    reported = train(step_of(step, case.task, case.tables), pairs, negatives)
    if (step, loss) != ("fused", "logistic"):  # That one reports a sample's loss.
        assert reported == pytest.approx(case.reference(*before, *batch)[0], rel=1e-4)
    rng = np.random.default_rng(1)
    for side, after in enumerate(case.vectors()):
        gradient = (before[side] - after) * SUMS**0.5 / RATE
        for direction in rng.normal(size=(4, *after.shape)):
            ends = [
                sum(
                    case.reference(
                        *(v + h * direction if n == side else v for n, v in enumerate(before)),
                        *batch,
                    )
                )
                for h in (1e-5, -1e-5)
            ]
            slope = (ends[0] - ends[1]) / 2e-5
            assert np.sum(gradient * direction) == pytest.approx(
                slope, abs=1e-3 * np.linalg.norm(gradient)
            )
        assert np.linalg.norm(gradient) > 0.1


@LOSSES
def test_both_steps_agree_over_many_batches(trained, loss):
    ends = []
    for step in ("fused", "ops"):
        case = Case(trained, loss, batch=32, free=False)
        pairs, negatives = case.chunk(2000)
        # With one full micro-batch a user, in the groups' order, both steps cut the same batches.
        by_user = [np.flatnonzero(pairs.u == u)[:4] for u in np.unique(pairs.u)]
        pairs = pairs.rows(np.concatenate([rows for rows in by_user if len(rows) == 4]))
        assert len(pairs.u) > 200
        draw = repeating(negatives._replace(rate=0.02))
        if step == "fused":
            users = group_pairs(pairs, draw, 8, fill).u.ravel()
            pairs = pairs.rows(np.concatenate([np.flatnonzero(pairs.u == u) for u in users]))
        step_of(step, case.task, case.tables).train([[(pairs, draw)]])
        ends.append(
            [v.numpy() for t in (case.tables.users, case.tables.items) for v in t.variables]
        )
    for ours, theirs in zip(*ends, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=2e-4)
    if loss != "logistic":
        np.testing.assert_allclose(np.linalg.norm(ends[0][2], axis=1), 0.14**-0.5, rtol=1e-4)


@STEPS
@pytest.mark.parametrize(("loss", "count"), [("softmax", 120), ("logistic", 1)])
def test_a_users_own_clicks_are_masked(trained, step, loss, count):
    case = Case(trained, loss, "bpr", shared=count)
    own_step, (_, negatives) = step_of(step, case.task, case.tables), case.chunk(1)
    user = case.clicks.per_user.argmax()
    i, *clicked = case.clicks.item[case.clicks.user == user]
    j, *others = np.setdiff1d(np.arange(120), [i, *clicked])
    row = Pairs(*np.array([[user + case.first], [i], [j]], np.int32), *np.ones((2, 1), np.float32))
    assert len(clicked) > 16  # Enough for the fused op to search the list, when it shares one item.
    for drawn in np.array([*clicked, *others[: 120 - len(clicked)], 0, 0], np.int32)[:120].reshape(
        -1, count
    ):
        before = case.vectors()[1]
        train(own_step, row, negatives._replace(items=drawn[None], rows=drawn[None]))
        moved = np.flatnonzero((case.vectors()[1] != before).any(axis=1))
        assert set(moved) == {i, j} | set(drawn) - set(clicked)


@STEPS
def test_shared_negatives_expect_the_logistic_gradient_of_stored_ones(trained, step):
    """Every unclicked j is stored once, which is exactly what a stored draw expects."""
    case = Case(trained, "logistic", shared=64, batch=1)
    case.task = dataclasses.replace(
        case.task, objective=dataclasses.replace(case.task.objective, l2=0)
    )
    (users, items), user = case.vectors(), case.clicks.per_user.argmax()
    clicked = case.clicks.item[case.clicks.user == user]
    i, j, u = clicked[0], np.setdiff1d(np.arange(120), clicked), user + case.first
    gamma = sigmoid(case.tables.items.gamma.numpy()[j] @ case.chunk(1)[1].gamma_users[user])
    weight, gaps = upl_weight(case.theta[i], case.theta[j], gamma), items[j] - items[i]
    wanted = case.task.objective.scale * (weight * sigmoid(gaps @ users[u])) @ gaps

    repeats, rate = 8, RATE / 5000
    columns = (np.tile(np.broadcast_to(c, len(j)), repeats) for c in (u, i, j, weight))
    pairs = Pairs(*(c.astype(np.float32 if c.dtype.kind == "f" else np.int32) for c in columns))
    pairs = case.weigh_clicks(pairs)
    chunk = Chunk(pairs, 1, case.first, 0, 0)
    draw = partial(case.task.negative_sampler.draw, chunk, 0, rate, case.proposal)
    step_of(step, case.task, case.tables).train([[(pairs, draw)]])
    found = (users[u] - case.vectors()[0][u]) * SUMS**0.5 / rate / repeats
    assert np.linalg.norm(found - wanted) < 0.02 * np.linalg.norm(wanted)


def test_the_fused_op_refuses_a_negative_out_of_range(trained):
    import tensorflow as tf

    case = Case(trained, "softmax")
    pairs, negatives = case.chunk(100)
    negatives.items[-1, -1] = 120
    with pytest.raises(tf.errors.InvalidArgumentError, match="out of range"):
        train(step_of("fused", case.task, case.tables), pairs, negatives)
