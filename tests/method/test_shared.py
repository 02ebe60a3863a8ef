import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from upl_dist._method.shared import Proposal, order_in_micro_batches


def test_every_item_expects_the_same_weight_however_often_it_is_drawn():
    counts = np.array([0, 1, 4, 100, 10_000])
    items, weights = Proposal(counts).draw(np.random.default_rng(0), (500, 100))
    assert np.bincount(items.ravel())[4] > 50 * np.bincount(items.ravel())[1]
    np.testing.assert_allclose(np.bincount(items.ravel(), weights.ravel()), 10_000, rtol=0.01)


@given(st.lists(st.integers(0, 6), max_size=60))
def test_micro_batches_keep_every_row_and_group_a_users(users):
    users = np.array(users, np.int32)
    order = order_in_micro_batches(np.random.default_rng(0), users)
    assert sorted(order) == list(range(len(users)))
    assert np.count_nonzero(np.diff(users[order])) <= np.ceil(np.bincount(users) / 4).sum()
