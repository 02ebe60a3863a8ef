import numpy as np
import pytest
from scipy import stats

from upl_dist._method.calibration import Features, Rows, choose, fit
from upl_dist._method.metrics import measure_concordance_gain, shown_ndcg
from upl_dist._method.rankers import sigmoid


def traffic(seed, rows, users, quality, items=60):
    """Clicks that follow twice the score, and a quality that the score knows nothing of."""
    rng = np.random.default_rng(seed)
    user, item = rng.integers(users, size=rows), rng.integers(items, size=rows)
    score, offsets = rng.normal(0, 0.5, rows), rng.normal(0, quality, items)
    click = rng.random(rows) < sigmoid(
        2 * score + offsets[item] + rng.normal(0, 1, users)[user] - 1
    )
    features = Features(rng.integers(1, 99, items), rng.normal(size=(items, 4))).of(slice(None))
    return Rows(user, item, score, click), features, offsets


def test_the_fit_recovers_the_slope_and_the_offsets():
    slopes = []
    for seed in range(4):
        rows, features, offsets = traffic(seed, 30_000, 500, quality=0.8)
        found = fit(rows, features, 0.8)
        slopes.append(found.slope)
        assert np.corrcoef(features @ found.weights + found.item_effects, offsets)[0, 1] > 0.98
    assert np.mean(slopes) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("users", [300, 10**5], ids=["ten rows each", "one row each"])
def test_held_out_rows_tell_a_gain_from_none(users):
    none, some = (
        choose(*traffic(1, 3000, users, q)[:2], np.random.default_rng(0)) for q in (0, 0.8)
    )
    assert none.gain < 1.96 * none.error and none.strength < 0.2 < some.strength
    assert some.gain > 3 * some.error


def test_pooled_auc_is_mann_whitneys():
    rng = np.random.default_rng(0)
    click, score = rng.random(200) < 0.3, rng.integers(9, size=200)
    auc, gain, _ = measure_concordance_gain(np.arange(200), np.zeros(200, int), click, score, click)
    u = stats.mannwhitneyu(score[click], score[~click]).statistic
    assert (auc, auc + gain) == pytest.approx((u / click.sum() / (~click).sum(), 1))


@pytest.mark.parametrize("users", [100, 10**4])
def test_the_standard_error_is_the_spread_of_the_gain(users):
    def measure(seed):
        rows = traffic(seed, 800, users, 0)[0]
        noisy = rows.score + np.random.default_rng(seed + 999).normal(0, 0.5, 800)
        return measure_concordance_gain(rows.user, 0 * rows.user, rows.click, noisy, rows.score)[1:]

    gains, errors = np.transpose([measure(seed) for seed in range(150)])
    assert errors.mean() == pytest.approx(gains.std(), rel=0.15)


def test_shown_ndcg_is_the_standard_one_over_users_with_a_click():
    user, relevant = np.array([0, 0, 0, 1, 1]), np.array([0, 1, 1, 0, 0], bool)
    wanted = (1 / np.log2(3) + 1 / 2) / (1 + 1 / np.log2(3))
    assert shown_ndcg(user, -np.arange(5), relevant) == pytest.approx([wanted])
