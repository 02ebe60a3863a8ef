import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from upl_dist._method.sampling import Pairs
from upl_dist._training.feed import click_mask
from upl_dist._training.feed.ahead import prefetch
from upl_dist._training.feed.batches import PADDING, cut_batches, mix_parts
from upl_dist._training.feed.groups import fill, group_pairs
from upl_dist._training.feed.negatives import Negatives
from upl_dist._training.steps.grouping import choose_fastest_fill


@given(
    seed=st.integers(0, 2**20),
    users=st.integers(1, 40),
    rows=st.integers(1, 300),
    micro_batches=st.integers(1, 20),
    width=st.integers(1, 70),
    at_once=st.sampled_from([1, 100, 2**20]),
)
def test_groups_hold_every_row_once_and_mask_just_the_clicks(
    seed, users, rows, micro_batches, width, at_once
):
    rng = np.random.default_rng(seed)
    items = np.array([0, 1, 2, 3, 2**16, 2**16 + 1, 2**17, 2**31 - 2], np.int32)  # Keys collide.
    clicked = rng.random((users, len(items))) < 0.3
    starts, gamma = np.append(0, clicked.sum(axis=1).cumsum()), rng.random((users, 3), "f")
    u = rng.integers(users, size=rows, dtype=np.int32)
    numbers = np.arange(rows, dtype=np.int32)
    pairs = Pairs(u + 7, numbers, -numbers, numbers.astype("f") + 1, numbers.astype("f") + 2)

    def draw(count):
        drawn = np.random.default_rng(seed).choice(items, (count, width))
        lists = starts.astype(np.int32), items[clicked.nonzero()[1]]
        return Negatives(drawn, drawn, np.ones(drawn.shape, "f"), 7, *lists, gamma, 0.1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(click_mask, "_CELLS_AT_ONCE", at_once)
        groups = group_pairs(pairs, draw, micro_batches, fill)
    for compiled, plain in zip(
        group_pairs(pairs, draw, micro_batches, choose_fastest_fill()), groups, strict=True
    ):
        np.testing.assert_array_equal(compiled, plain)
    real, present = groups.i != PADDING, groups.u != PADDING
    found = [np.broadcast_to(groups.u[..., None], real.shape), groups.i, groups.j]
    found += [groups.weight, groups.click_weight]
    order = np.argsort(groups.i[real])
    np.testing.assert_array_equal([column[real][order] for column in found], pairs)
    assert present.sum() == np.ceil(np.bincount(u) / 4).sum()
    assert (real.any(axis=2) == present).all() and present[-1, 0] and present[:-1].all()
    rows_in_bucket = groups.u[present] - 7
    wanted = clicked[
        rows_in_bucket[:, None], items.searchsorted(groups.negatives)[present.nonzero()[0]]
    ]
    np.testing.assert_array_equal(
        np.unpackbits(groups.clicked.view(np.uint8), 2, width, "little")[present], wanted
    )
    np.testing.assert_array_equal(groups.clicks[present], clicked.sum(axis=1)[rows_in_bucket])


@given(sizes=st.lists(st.integers(0, 9), max_size=6), size=st.integers(1, 7))
def test_batches_have_one_size_and_only_the_last_is_padded(sizes, size):
    numbers = np.arange(sum(sizes), dtype=np.int32)
    cuts = np.split(numbers, np.cumsum(sizes, dtype=int))
    batches = list(
        cut_batches(
            [
                (rows_in_bucket, rows_in_bucket[:, None].astype("f") + 0.5)
                for rows_in_bucket in cuts
            ],
            size,
        )
    )
    assert all(batch.columns == [((size,), "i"), ((size, 1), "f")] for batch in batches)
    words, spare = np.array([batch.words for batch in batches], np.uint32), -len(numbers) % size
    first, second = words.reshape(-1, 2, size).swapaxes(0, 1)
    assert first.ravel().tolist() == [*numbers, *[PADDING] * spare]
    assert second.ravel().view("f").tolist() == [*(numbers + 0.5), *[0] * spare]


def test_a_batch_mixes_small_parts_and_a_large_part_stays_as_it_is():
    parts = [[np.full(rows, n, "i")] for n, rows in enumerate([40, 41, 39, 500, 1])]
    found = np.concatenate([batch for [batch] in mix_parts(parts, 10)])
    assert np.bincount(found).tolist() == [40, 41, 39, 500, 1]
    assert all(set(found[at : at + 12]) == {0, 1, 2} for at in range(0, 108, 10))
    assert (found[120:620] == 3).all()


def test_the_compiled_fill_searches_a_long_list_of_clicks_and_meets_no_stranger():
    clicks, drawn = np.arange(0, 200, 2, dtype="i"), np.array([[4, 5, 198, 4]], "i")
    bucket = np.array([0, 100], "i"), clicks, np.zeros((1, 0), "f")
    negatives = Negatives(drawn, drawn, np.ones((1, 4), "f"), 3, *bucket, 0)

    def one_row(user):
        pairs = Pairs(*np.array([[user], [0], [1]], "i"), *np.ones((2, 1), "f"))
        return group_pairs(pairs, lambda _: negatives, 1, choose_fastest_fill())

    assert choose_fastest_fill() is not fill and one_row(3).clicked.item() == 0b1101
    for stranger in (2, 4):
        with pytest.raises((IndexError, ValueError)):
            one_row(stranger)


def test_threads_work_ahead_in_a_fixed_order_and_end_with_their_block():
    made, before = threading.Semaphore(0), set(threading.enumerate())

    def source(name, count):
        for number in range(count):
            made.release()
            yield f"{name}{number}"
        raise KeyError(name)

    with prefetch([source("a", 3), ["b0"], source("c", 10**9)], depth=2) as values:
        assert all(made.acquire(timeout=10) for _ in range(4))  # Before any is asked for.
        assert [next(values) for _ in range(7)] == ["a0", "b0", "c0", "a1", "c1", "a2", "c2"]
        with pytest.raises(KeyError, match="a"):
            next(values)
    assert set(threading.enumerate()) <= before
