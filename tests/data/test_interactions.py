"""The interaction record, its splits, and its weights in fold-in."""

import numpy as np
import pytest

from tests.support import retrain
from upl_dist._data.interactions import Interactions
from upl_dist._data.splits import ALL_CLICKS, AS_PREPARED, StoredBucket, split_after_warm_start
from upl_dist._serving.users.fold_in import FoldIn
from upl_dist._store.arrays import to_numpy

HEAVY = 20


def test_splits_are_masks_over_the_same_interactions():
    clicks = Interactions(np.array([0, 0, 1, 1]), np.array([3, 5, 3, 8]), 2, time=np.arange(4.0))
    bucket = StoredBucket(0, clicks, np.array([False, True, False, True]))
    warm = split_after_warm_start(lambda _, held_out: held_out.item == 5)

    def times_of(split):
        return [clicks.select(mask(bucket)).time.tolist() for mask in split]

    assert times_of(AS_PREPARED) == [[0, 2], [1, 3], [0, 2]]
    assert times_of(ALL_CLICKS) == [[0, 1, 2, 3], [], [0, 1, 2, 3]]
    assert times_of(warm) == [[0, 2], [3], [0, 1, 2]]


@pytest.mark.parametrize("loss", ["softmax", "logistic"])
def test_fold_in_follows_each_clicks_weight(run, loss):
    model = retrain(run, {"train.loss": loss})
    fold_in, items = FoldIn(model), np.array([3, 40, 77, 101])
    clicked = to_numpy(model.items["vector"])[items]

    def score(weight):
        return clicked @ fold_in(Interactions.from_one_user(items, weight=weight))

    plain = score(None)
    np.testing.assert_allclose(score(np.ones(4, np.float32)), plain, atol=1e-5)
    weakest = plain.argmin()
    lifted = score(np.where(np.arange(4) == weakest, HEAVY, 1).astype(np.float32))
    assert lifted.argmax() == weakest
