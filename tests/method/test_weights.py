import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from upl_dist import upl_weight
from upl_dist._data.interactions import Interactions
from upl_dist._method.losses import Objective, tabulate_item_constants
from upl_dist._method.propensities import noclick_propensity, popularity_propensity
from upl_dist._method.sampling import Sampler, Weighting
from upl_dist._method.weights import METHODS


def test_the_worked_example():
    assert upl_weight(0.25, 0.5, 0.4) == pytest.approx(3.0)


@pytest.mark.parametrize("gamma", [0, 0.3, 1])
def test_an_item_that_is_always_shown_is_a_sure_negative(gamma):
    assert upl_weight(0.5, 1, gamma) == 2


@given(st.floats(1e-6, 1), st.floats(0, 1), st.floats(0, 1))
def test_the_weight_is_a_share_of_the_inverse_propensity(theta_i, theta_j, gamma):
    assert 0 <= upl_weight(theta_i, theta_j, gamma) <= (1 + 1e-9) / theta_i


def test_propensities_follow_the_power_law():
    assert popularity_propensity([100, 25, 0]).tolist() == [1, 0.5, 0]
    assert noclick_propensity([100, 75, 0]).tolist() == [0.01, 0.5, 1]


def _mean_loss(method, logs=3000):
    """Each method's loss over many logs, from the real sampler, and the risk it aims at."""
    rng = np.random.default_rng(0)
    users, items, passes = 6, 12, 4
    logits, scores = rng.normal(size=(2, users, items))
    gamma, theta = 1 / (1 + np.exp(-logits)), np.geomspace(1, 0.15, items)
    pointwise = METHODS[method].click is not None
    weighting = Weighting(METHODS[method], theta, np.ones(items), relevance=np.eye(items))
    row, item = np.nonzero(rng.random((logs * users, items)) < np.tile(theta * gamma, (logs, 1)))
    sampler = Sampler(Interactions(row, item, logs * users), weighting, np.tile(logits, (logs, 1)))
    pairs = sampler.draw(rng, passes)
    u, i, j, constants = (
        pairs["u"] % users,
        pairs["i"],
        pairs["j"],
        tabulate_item_constants(METHODS[method], theta),
    )
    objective = Objective("log" if pointwise else "pairwise", l2=0)
    loss = objective.row_loss(
        np, scores[u, i], scores[u, j], pairs["weight"], constants[i], constants[j]
    )
    if pointwise:
        # A dropped draw takes its click along, which scales each user's loss by a known share.
        kept = 1 - np.bincount(row, minlength=logs * users)[pairs["u"]] / items
        ideal = gamma * np.logaddexp(0, -scores) + (1 - gamma) * np.logaddexp(0, scores)
        return (loss / kept).sum() / passes / logs, ideal.sum()
    risk = np.logaddexp(0, scores[:, None, :] - scores[:, :, None]) * (1 - np.eye(items))
    ideal = (gamma[:, :, None] * (1 - gamma[:, None, :]) * risk).sum()
    return loss.sum() * items / passes / logs, ideal


@pytest.mark.parametrize("method", ["upl", "ubpr_nclip"])
def test_the_weighted_loss_averages_to_the_ideal_pairwise_risk(method):
    mean, ideal = _mean_loss(method)
    assert mean == pytest.approx(ideal, rel=0.02)


def test_relmf_averages_to_the_ideal_pointwise_risk():
    # A user with no click has no rows, so a few per cent of the unclicked cells are missing.
    mean, ideal = _mean_loss("relmf")
    assert mean == pytest.approx(ideal, rel=0.1)


def test_the_bpr_loss_does_not():
    mean, ideal = _mean_loss("bpr")
    assert abs(mean / ideal - 1) > 0.15


def test_clipping_holds_a_negative_loss_at_the_floor():
    clipped = Objective("pairwise", l2=0, floor=-0.5)
    losses = clipped.row_loss(np, np.zeros(2), np.zeros(2), np.array([-9, 1]), None, None)
    assert losses == pytest.approx([-0.5, np.log(2)])
