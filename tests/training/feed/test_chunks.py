import numpy as np

from upl_dist._method.sampling import Pairs
from upl_dist._training.feed.chunks import Feed
from upl_dist._training.feed.sources import Piece


def test_a_feed_gives_each_pair_once_even_across_a_restart():
    def piece(bucket, start, stop):
        numbers = np.arange(start, stop, dtype=np.int32)
        return Piece(bucket, stop - start, lambda: Pairs(numbers, numbers, numbers, numbers))

    pieces, done = (
        [piece(0, 0, 9), piece(1, 9, 9), piece(1, 9, 12), piece(0, 12, 30)],
        np.zeros(2, int),
    )
    taken = [*Feed(pieces, {0: 0, 1: 0}, done, read_ahead=True).take(10)]
    for bucket in (0, 1):
        feed = Feed(pieces, {bucket: 0}, done, read_ahead=False)
        taken += [*feed.take(2), *feed.take(feed.rows_left)]
    assert sorted(np.concatenate([chunk.pairs.i for chunk in taken])) == list(range(30))
