import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from upl_dist._method.rankers import draw_initial_layers
from upl_dist._serving.search import top_k
from upl_dist._serving.search.top_k import Cells, Search, score_exactly


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    users=st.sampled_from([1, 5, 140]),
    items=st.sampled_from([1, 9, 333, 1500]),
    k=st.sampled_from([1, 3, 20]),
    coarse=st.booleans(),
    mlp=st.booleans(),
    kept=st.sampled_from([1, 0.5, 0.1]),
)
def test_search_equals_a_full_sort(seed, users, items, k, coarse, mlp, kept):
    rng = np.random.default_rng(seed)
    # Coarse vectors make many ties.
    left, right = (
        rng.normal(size=(n, 4)).round(0 if coarse else 7).astype("f") for n in (users, items)
    )
    layers = draw_initial_layers(rng, 4, 3) if mlp else None
    seen, allowed = rng.random((users, items)) < 0.3, rng.random(items) < kept
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(top_k, "_ITEMS", 70 if kept < 0.5 else 700)
        options = {"threads": 2, "allowed": allowed if kept < 1 else None}
        found = Search(right, layers).top(left, k, Cells(*np.nonzero(seen)), **options)
    scores = score_exactly(left[:, None], right[None], layers)
    wanted = [
        (row, item, rank)
        for row, order in enumerate(np.argsort(-scores, axis=1, kind="stable"))
        for rank, item in enumerate(order[(allowed & ~seen[row])[order]][:k], 1)
    ]
    assert list(zip(found.row, found.item, found.rank, strict=True)) == wanted
    np.testing.assert_array_equal(found.score, scores[found.row, found.item])


def test_a_table_too_large_to_copy_gives_the_same_lists(monkeypatch):
    rng = np.random.default_rng(0)
    users, items = (rng.normal(size=(n, 8)).astype(np.float32) for n in (200, 1000))
    allowed = rng.random(1000) < 0.7
    wanted = Search(top_k.normalise(items)).top(users, 5, allowed=allowed)
    monkeypatch.setattr(top_k, "_ITEMS", 128)
    monkeypatch.setattr(top_k, "_COPIED", 100)
    search = Search(items, cosine=True)
    np.testing.assert_array_equal(search.top(users, 5, allowed=allowed), wanted)
    assert search._items is items
