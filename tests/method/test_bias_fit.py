"""The estimates of the biases and of the dial, on clicks that are drawn from known values."""

import numpy as np
import pytest

from upl_dist._data.interactions import Interactions
from upl_dist._method.bias_fit import Candidates, Prior, fit_strengths
from upl_dist._method.biases import DAY, Period, RecentClicks, score_for_newcomers
from upl_dist._method.dial import Dial
from upl_dist._method.half_life import Replay

USERS, ITEMS = 4000, 150
BIASES = np.random.default_rng(0).normal(size=(2, ITEMS))
USUAL = Prior(np.ones(2), 0.5)


def draw_candidates(strengths, sharpness=1.0, tastes=1.0):
    rng = np.random.default_rng(1)
    products = tastes * rng.normal(size=(USERS, ITEMS))
    scores = sharpness * (products + np.dot(strengths, BIASES))
    clicked = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
    return Candidates(np.tile(np.arange(ITEMS), (USERS, 1)), products, np.eye(ITEMS)[clicked])


def test_many_clicks_give_the_true_strengths():
    fit = fit_strengths(draw_candidates([0.4, 2], sharpness=0.7), BIASES, USUAL, USERS)
    assert [*fit.strengths, fit.sharpness] == pytest.approx([0.4, 2, 0.7], rel=0.1)


def test_a_period_counts_for_its_few_hits_and_so_stays_near_its_prior():
    candidates = draw_candidates([1, 4])
    observations = candidates.count_observations(share_a_period=True)
    assert observations < 10 and candidates.count_observations(share_a_period=False) == USERS
    cold, warm = (
        fit_strengths(candidates, BIASES, USUAL._replace(spread=spread), observations).strengths[1]
        for spread in (0.5, 0.15)
    )
    assert 1 < warm < 1.3 < cold < 3


def test_without_a_click_among_the_candidates_the_prior_holds():
    candidates = draw_candidates([1, 1])._replace(clicks=np.zeros((USERS, ITEMS)))
    assert fit_strengths(candidates, BIASES, USUAL, 0).strengths.tolist() == [1, 1]


def measure_recall(candidates, scores):
    listed = np.argsort(-scores, axis=1)[:, :20]
    return np.take_along_axis(candidates.clicks, listed, axis=1).sum() / USERS


def test_the_dial_costs_what_it_expects_and_less_where_tastes_add_little():
    in_full = BIASES.sum(axis=0)
    for tastes, kept in ((1.5, 0.97), (0.2, 0.995)):
        candidates = draw_candidates([1, 1], tastes=tastes)
        debias = Dial(candidates, in_full, 1).find_most_debiasing()
        served, most = (
            measure_recall(candidates, candidates.products + (1 - point) * in_full)
            for point in (debias, 0)
        )
        assert served / most == pytest.approx(kept, abs=0.01)


def test_the_dial_holds_the_number_of_items_as_far_as_it_can_afford():
    dial = Dial(draw_candidates([2, 2], tastes=0.5), 2 * BIASES.sum(axis=0), 1)
    listed = dial.count_items_listed(0.4)
    assert dial.hold_items_listed(0.4, listed + 1) == 0.4
    for change in (0.75, 1.3):
        held = dial.count_items_listed(dial.hold_items_listed(0.4, listed * change))
        assert 1 / 1.25 < held / (listed * change) <= 1.15
    assert dial.count_items_listed(dial.hold_items_listed(0.4, ITEMS * 2)) < ITEMS


def estimate_half_life(days_in_fashion):
    """Of 1,000 items, whose appeal differs."""
    rng, clicks = np.random.default_rng(0), 40_000
    item = (1000 * rng.random(clicks) ** 2).astype(int)
    day = rng.uniform(0, 100, 1000)[item] + rng.exponential(days_in_fashion, clicks)
    log = Interactions(rng.integers(500, size=clicks), item, 500, day * DAY)
    log = log.select(day < 100).sort()
    replay = Replay(Period(98 * DAY, 2 * DAY), np.arange(1000), Prior(np.ones(1), 0.5), 0.01)
    halves = (log.select(log.user % 2 == half) for half in (0, 1))
    np.testing.assert_allclose(sum(map(replay.tally, halves)), replay.tally(log))
    return replay.estimate(replay.tally(log))


def test_the_half_life_follows_how_long_items_stay_in_fashion():
    assert estimate_half_life(0.5) < 0.7 and estimate_half_life(20) > 1.4


def test_newcomers_get_what_new_accounts_click_only_as_far_as_others_bear_it_out():
    established = np.r_[0, 6, np.full(100, 10)]
    recent = RecentClicks(established + np.r_[25, 12, np.zeros(100)], established)
    pushed, favoured, usual, *_ = score_for_newcomers(np.full(102, 100), recent)
    assert pushed < usual < favoured


def test_new_accounts_count_in_full_where_there_are_no_others():
    clicks = np.arange(5.0)
    assert RecentClicks(clicks, 0 * clicks).trusted.tolist() == clicks.tolist()
    assert RecentClicks(2 * clicks, clicks).trust == 0.01


def test_the_dial_turns_back_where_many_clicks_show_a_higher_cost():
    fitted, steeper = (
        Dial(draw_candidates(true, tastes=1.5), BIASES.sum(axis=0), 1).find_most_debiasing()
        for true in ([1, 1], [1.6, 1.6])
    )
    assert steeper < 0.8 * fitted
