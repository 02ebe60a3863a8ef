import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from upl_dist._method import stripes
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.losses import Objective
from upl_dist._method.shared import Proposal, shared_loss
from upl_dist._method.stripes import NegativePool, StripedRows, assign_stripes


@given(st.integers(1, 3000), st.sampled_from([1, 2, 7, 256]), st.integers(0, 2**40))
def test_every_item_has_one_place_in_its_own_block(items, count, seed):
    blocks = ItemBlocks.of(np.ones(items), seed, count)
    placed = np.array([blocks.list_items(block) for block in range(blocks.count + 1)])
    assert sorted(placed[placed >= 0]) == list(range(items))
    assert blocks.find_block(placed[placed >= 0]).tolist() == np.nonzero(placed >= 0)[0].tolist()


def test_the_largest_catalogue_does_not_overflow():
    blocks = ItemBlocks(2**31 - 1, 2**20, 2**31 - 1, 2**31 - 5, 2**31 - 9, [])
    items = blocks.list_items(77)
    assert set(blocks.find_block(items[items >= 0])) == {77} and items.max() > 2**30


def test_only_a_few_items_with_many_clicks_are_hot():
    clicks = np.ones(4096)
    assert ItemBlocks.of(clicks, 0).hot == []
    clicks[[5, 9, 70, 71, 99]] = 500, 900, 700, 800, 600
    blocks = ItemBlocks.of(clicks, 0)
    assert blocks.hot == [9, 70, 71, 99]
    i, j = np.array([9, 3, 9, 3]), np.array([3, 9, 70, 4])
    wanted = blocks.find_block(np.array([[3, 3, 70, 3], [3, 3, 70, 4]]))
    np.testing.assert_array_equal(blocks.find_needed_blocks(i, j), wanted)


@pytest.mark.parametrize("buckets", [1, 5])
def test_over_the_seeds_every_j_is_as_likely_for_any_i(monkeypatch, buckets):
    monkeypatch.setattr(stripes, "STRIPE", 16)
    monkeypatch.setattr(stripes, "_LEAST_ITEMS", 64)
    drawn, clicked = np.zeros((2, 200)), np.repeat([0, 131], 100)
    for seed in range(10_000):
        pool = NegativePool(
            assign_stripes(seed % buckets, buckets, 200, seed), ItemBlocks.of(np.ones(200), seed, 4)
        )
        np.add.at(drawn, (np.sign(clicked), pool.draw(np.random.default_rng(seed), clicked)), 1)
    for row, i in enumerate((0, 131)):
        others = np.delete(drawn[row], i)
        np.testing.assert_allclose(others / others.mean(), 1, atol=0.2)
        assert np.std(others / others.mean()) < 0.055  # Chance alone gives 0.045.


@pytest.mark.parametrize(
    ("buckets", "items"), [(16, 131_071), (16, 300_000), (100, 2_000_001), (3, 10**6)]
)
def test_the_buckets_divide_the_stripes_by_their_number(buckets, items):
    parts = [assign_stripes(bucket, buckets, items, 1) for bucket in range(buckets)]
    named = [np.concatenate([np.arange(s.start, s.stop) for s in part]) for part in set(parts)]
    np.testing.assert_array_equal(np.sort(np.concatenate(named)), np.arange(items))
    for part, in_part in zip(set(parts), named, strict=True):
        assert len(in_part) / items == pytest.approx(parts.count(part) / buckets, rel=0.05)
        np.testing.assert_array_equal(
            StripedRows(part, in_part).take(in_part[::-7], axis=0), in_part[::-7]
        )


def test_the_logistic_loss_expects_what_it_does_with_j_from_the_whole_catalogue():
    """Over the hash, the stored j comes from i's block and the shared ones from its group."""
    rng, n, objective = np.random.default_rng(0), 3001, Objective("pairwise", 0)
    counts = rng.zipf(1.6, n).clip(max=300)
    scores = np.linspace(-2, 2, n) + np.log(counts) / 2  # They follow both id and popularity.
    factor, clicked = rng.uniform(0.3, 1, n), rng.choice(n, 30, replace=False)
    factor[clicked], i, kept = 0, np.repeat(clicked[:1], 40), 1 - 30 / n
    wanted = np.mean(factor * np.logaddexp(0, scores - scores[i[0]]))

    found = np.zeros(2)
    for seed in range(1500):
        blocks = ItemBlocks.of(np.ones(n), seed, 16)
        j = NegativePool((range(n),), blocks).draw(rng, i)
        others = rng.permutation(np.setdiff1d(np.arange(16), home := blocks.find_block(i[:1])))
        group = np.concatenate([blocks.list_items(block) for block in (*home, *others[:3])])
        drawn, weights = Proposal(counts[group[group >= 0]], group[group >= 0]).draw(rng, (40, 8))
        three = scores[i], scores[j], scores[drawn]
        shared = shared_loss(np, objective, three, (1, factor[j], weights * factor[drawn]), kept, n)
        stored = objective.row_loss(np, scores[i], scores[j], factor[j], None, None)
        found += np.mean([stored, shared * (factor[j] > 0)], axis=1) / 1500  # A click is dropped.
    np.testing.assert_allclose(found, wanted, rtol=0.02)
