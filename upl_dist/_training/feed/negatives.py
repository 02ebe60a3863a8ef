"""What a step needs beyond the stored pairs when its batches share negatives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from upl_dist._config import Config
from upl_dist._config.resolved import resolve_shared_negatives
from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import Proposal
from upl_dist._method.weights import METHODS
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.feed.spill import Spill

_DRAWS = 2**32 - 4
# About 1 MB each. A small log then stays in memory, and a large one is read again as it goes.
_BUCKETS_KEPT = 32


class Negatives(NamedTuple):
    """Goes with a chunk of pairs, whose users are all of one bucket."""

    items: Array
    """A row of items for each batch."""
    rows: Array
    """Where those items are in the table that is trained."""
    weights: Array
    first_user: int
    """The bucket's first row in the user table. The next three begin with that user."""
    click_starts: Array
    clicks: Array
    gamma_users: Array
    rate: float


Draw = Callable[[int], Negatives]
"""Gives negatives for so many batches."""
Work = tuple[Pairs, Draw | None]
ByThread = Sequence[Iterable[Work]]
"""What a step trains on in a round."""


class Sharing(NamedTuple):
    negatives: int
    """How many a batch shares."""
    batch: int
    """Its rows."""
    gamma_width: int


class NegativeSampler:
    def __init__(self, prepared: Prepared, config: Config) -> None:
        self._seed = config.seed
        self._method = METHODS[config.method]
        with_gamma = self._method.needs_gamma
        self._gamma = StoredModel(prepared.run, "relevance") if with_gamma else None
        count = resolve_shared_negatives(config, prepared)
        # In a batch much larger than its negatives, these take steps too few and too crude.
        batch = min(config.train.batch, max(64, count * 3 // 2))
        self.sharing = Sharing(count, batch, self._gamma.config.relevance.dim if self._gamma else 0)
        self._read = partial(_read_bucket, prepared, self._gamma)
        self._bucket: Callable[[int], _Bucket] = lru_cache(_BUCKETS_KEPT)(self._read)

    def read_gamma_items(self) -> Iterator[tuple[range, Array]]:
        """The relevance model's vectors, in parts. Without γ there are none, and θ is not used."""
        for span, block in self._gamma.read_item_blocks() if self._gamma else ():
            yield span, to_numpy(block["vector"])

    def keep_buckets_on_disk(self) -> None:
        """For a feed that comes back to every bucket many times in an epoch."""
        spill, read = Spill(), self._read
        kept = cache(lambda bucket: list(map(spill.put, read(bucket))))
        self._bucket = lambda bucket: _Bucket(*map(spill.get, kept(bucket)))

    def weigh_clicks(self, pairs: Pairs, theta: Array) -> Pairs:
        """Add the clicks' weights that the method implies, to pairs that have none of their own."""
        if pairs.click_weight is not None:
            return pairs
        assert self._method.click_weight
        return pairs._replace(click_weight=self._method.click_weight(theta, pairs.i))

    def draw(
        self, chunk: Chunk, epoch: int, rate: float, proposal: Proposal, batches: int
    ) -> Negatives:
        """The same chunk of the same epoch always gets the same negatives."""
        rng = np.random.default_rng([self._seed, _DRAWS, epoch, chunk.bucket, chunk.start])
        items, weights = proposal.draw(rng, (batches, self.sharing.negatives))
        return Negatives(items, items, weights, chunk.first_user, *self._bucket(chunk.bucket), rate)

    def close(self) -> None:
        """Free what only `draw` needs, to make room for writing the model."""
        self._bucket = self._read


class _Bucket(NamedTuple):
    click_starts: Array
    clicks: Array
    gamma_users: Array


def _read_bucket(prepared: Prepared, gamma: StoredModel | None, bucket: int) -> _Bucket:
    clicks = prepared.read_training(bucket)
    users = to_numpy(gamma.users(bucket)["vector"]) if gamma else np.zeros((clicks.n_users, 0), "f")
    return _Bucket(clicks.starts, clicks.item, users)
