import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from upl_dist._method import ranks
from upl_dist._method.rankers import draw_initial_layers, score_all
from upl_dist._method.ranks import DEPTH, CellsByItem, Clicks, RankCounter, ScoredItems


def count_both_ways(rng, users, scored, layers=None, clicks=200):
    """The ranks as counted, and from sorting whole lists."""
    n_items = len(scored.vectors)
    seen = rng.random((len(users), n_items)) < 0.05
    products = score_all(users, scored.vectors, layers)
    # Half of the clicks are near the top, where the count must be exact.
    user = np.sort(rng.integers(len(users), size=clicks))
    place = rng.integers(np.where(np.arange(clicks) % 2, n_items, min(n_items, DEPTH)))
    item = np.argsort(-products, axis=1)[user, place]
    seen[user, item] = False
    counter = RankCounter(
        Clicks(user, item, CellsByItem(*seen.nonzero())), users, scored.select(item), layers
    )
    for part in np.array_split(rng.permutation(n_items), 3):
        counter.count(part, scored.select(part))
    exact = []
    for variant in range(len(scored.offsets)):
        scores = np.where(seen, -np.inf, scored.adjust(products, variant))[user]
        exact.append(np.sum(scores >= scores[np.arange(clicks), item, None], axis=1))
    return counter.compute_ranks(), np.array(exact)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(3, 900), st.booleans())
def test_ranks_within_a_list_are_exact_for_every_variant_and_a_click_loses_its_ties(
    seed, n_items, has_factors
):
    """Small whole numbers make many ties, and no rounding."""
    rng = np.random.default_rng(seed)
    users, items = (rng.integers(-4, 5, (n, 6)).astype("f") for n in (40, n_items))
    offsets = (rng.integers(-3, 4, (3, n_items)) * [[0], [1], [8]]).astype("f")
    factors = 2 ** rng.integers(-1, 2, (3, n_items)).astype("f") if has_factors else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranks, "_TILE_CELLS", 1)
        counted, exact = count_both_ways(rng, users, ScoredItems(items, offsets, factors))
    listed = exact <= DEPTH
    assert listed.any()
    np.testing.assert_array_equal(counted[listed], exact[listed])
    assert np.all(counted[~listed] > DEPTH)


def test_deep_ranks_are_close_though_few_items_are_met(monkeypatch):
    rng, met = np.random.default_rng(0), []
    users, items = (rng.normal(size=(n, 8)).astype("f") for n in (2000, 6000))
    monkeypatch.setattr(
        ranks, "score_all", lambda u, i, layers: met.append(len(u) * len(i)) or u @ i.T
    )
    monkeypatch.setattr(ranks, "_TILE_CELLS", 1)
    counted, exact = count_both_ways(rng, users, ScoredItems.plain(items), clicks=400)
    deep = exact > DEPTH
    assert np.median(np.abs(np.log(counted[deep] / exact[deep]))) < 0.15
    assert sum(met) < 0.6 * 400 * 6000


def test_an_mlp_is_ranked_by_its_own_score():
    rng = np.random.default_rng(0)
    users, items = (rng.normal(size=(n, 4)).astype("f") for n in (30, 100))
    layers = 10 * draw_initial_layers(rng, 4, 8)
    counted, exact = count_both_ways(rng, users, ScoredItems.plain(items), layers)
    np.testing.assert_array_equal(counted[exact <= DEPTH], exact[exact <= DEPTH])
