"""Exposure in the score beside the paper's weight, for one user whose θ and γ are known."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logit

from upl_dist import upl_weight
from upl_dist._method.losses import Objective
from upl_dist._method.shared import irrelevance, shared_loss

THETA, GAMMA = np.array([1, 0.4, 0.1, 0.03]), np.array([0.2, 0.7, 0.05, 0.5])
WEIGHT, SCORE = Objective("softmax", 0), Objective("softmax", 0, exposure_floor=0.01)


def assert_least_at_the_logits_of_relevance(risk):
    best = minimize(risk, np.zeros(len(THETA)), tol=1e-9).x
    np.testing.assert_allclose(best - best[0], logit(GAMMA) - logit(GAMMA[0]), atol=2e-3)


@pytest.mark.parametrize("form", [WEIGHT, SCORE], ids=["weight", "score"])
def test_for_pairs_both_forms_have_the_same_minimiser_over_every_possible_log(form):
    exposure, pairwise = form.compute_exposure(np, THETA), Objective("pairwise", 0)

    def compute_risk(scores):
        shifted, risk = scores + np.log(exposure), 0
        for clicked in map(np.array, itertools.product([False, True], repeat=len(THETA))):
            i, j = np.nonzero(np.outer(clicked, ~clicked))
            weight = upl_weight(THETA[i], THETA[j], GAMMA[j]) * exposure[i]
            chance = np.where(clicked, THETA * GAMMA, 1 - THETA * GAMMA).prod()
            risk += chance * pairwise.row_loss(np, shifted[i], shifted[j], weight, None, None).sum()
        return risk

    assert_least_at_the_logits_of_relevance(compute_risk)


@pytest.mark.parametrize("form", [WEIGHT, SCORE], ids=["weight", "score"])
def test_so_has_the_trainers_softmax_in_a_catalogue_with_many_items_of_each_kind(form):
    exposure = form.compute_exposure(np, THETA)
    factors = (1 - THETA * GAMMA) * irrelevance(np, THETA, logit(GAMMA))

    def compute_risk(scores):
        weights, exposures = (1 / THETA, 0, factors), (exposure, 1, exposure)
        losses = shared_loss(np, form, (scores, 0, scores), weights, 1, 100_000, exposures)
        return THETA * GAMMA @ losses

    assert_least_at_the_logits_of_relevance(compute_risk)


def test_the_score_form_is_the_formula_of_the_docs():
    s_i, s_j, none = 0.5, -1, np.zeros(0)
    weights = 1 / THETA[3], upl_weight(THETA[3], THETA[1], GAMMA[1]), none
    loss = shared_loss(np, SCORE, (s_i, s_j, none), weights, 1, 1, (THETA[3], THETA[1], none))
    factor = (1 - GAMMA[1]) / (1 - THETA[1] * GAMMA[1])
    assert loss == pytest.approx(np.log1p(factor * THETA[1] / THETA[3] * np.exp(s_j - s_i)))
