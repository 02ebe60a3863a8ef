"""Approximate search, on vectors that lie round a few centres."""

import numpy as np
import pytest

from upl_dist._serving.search.faiss_index import ApproximateSearch, build_index, choose_probes
from upl_dist._serving.search.top_k import NO_CELLS, Cells, Search
from upl_dist._store.stacked import Stacked

ITEMS, USERS = 4000, 60


@pytest.fixture(scope="module")
def space():
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(20, 8))
    items, users = (
        (centres[rng.integers(20, size=n)] + 0.4 * rng.normal(size=(n, 8))).astype("f")
        for n in (ITEMS, USERS)
    )
    exact = Search(Stacked(items[:3500], items[3500:]))
    return users, exact, build_index(exact, users[:2])


def see_the_best(users, exact):
    """User n has seen their own best 10n items, which empties their nearest clusters."""
    best = exact.top(users, 10 * USERS)
    return Cells(best.row, best.item).where(best.rank <= 10 * best.row)


@pytest.mark.parametrize("share_allowed", [None, 0.5, 0.002])
def test_with_every_cluster_it_is_the_exact_search(space, share_allowed, monkeypatch):
    monkeypatch.setattr("upl_dist._serving.search.faiss_index._PRODUCT_SPEED", 0)
    monkeypatch.setattr("upl_dist._serving.search.faiss_index._USERS_AT_ONCE", 7)
    users, exact, index = space
    allowed = share_allowed and np.random.default_rng(1).random(ITEMS) < share_allowed
    seen = see_the_best(users, exact)
    found = ApproximateSearch(exact, index, index.nlist).top(users, 25, seen, 2, allowed)
    np.testing.assert_equal(found, exact.top(users, 25, seen, allowed=allowed))


@pytest.mark.parametrize("k", [5, 300, 2 * ITEMS])
def test_with_one_cluster_no_list_is_short_or_has_a_barred_item(space, k):
    users, exact, index = space
    allowed, seen = np.random.default_rng(1).random(ITEMS) < 0.3, see_the_best(users, exact)
    found = ApproximateSearch(exact, index, 1).top(users, k, seen, allowed=allowed)
    wanted = exact.top(users, k, seen, allowed=allowed)
    np.testing.assert_equal((found.row, found.rank), (wanted.row, wanted.rank))
    cells = Cells(found.row, found.item)
    assert allowed[found.item].all() and not cells.among(seen).any()
    np.testing.assert_equal(found, exact.search_among(users, k, cells))


def test_a_few_clusters_hold_the_lists_where_a_bias_decides_them():
    rng = np.random.default_rng(0)
    items, users = (rng.normal(0, 0.3, (n, 16)).astype("f") for n in (40_000, 250))
    items[:, 0], users[:, 0] = rng.exponential(size=len(items)), 1
    exact = Search(items)
    found = ApproximateSearch(exact, build_index(exact, users[200:]), 5).top(users[:200], 20)
    wanted = exact.top(users[:200], 20)
    assert Cells(wanted.row, wanted.item).among(Cells(found.row, found.item)).mean() > 0.95


def test_no_users_get_no_lists(space):
    users, exact, index = space
    assert not len(ApproximateSearch(exact, index, 1).top(users[:0], 5, NO_CELLS).row)


def test_probes_rise_until_chance_cannot_explain_the_share():
    def measure_shares(probes):
        return probes / 10 + np.tile([-0.1, 0.1], 50)

    assert choose_probes(measure_shares, 0.5, most=100) == 6
    assert choose_probes(measure_shares, 0.5, most=3) == 3
