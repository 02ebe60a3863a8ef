"""What a step needs beyond the stored pairs when its batches share negatives."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from upl_dist._config import Config
from upl_dist._config.resolved import shared_negatives
from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import Proposal
from upl_dist._method.weights import METHODS
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared
from upl_dist._training.feed.chunks import Chunk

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


Work = tuple[Pairs, Negatives | None]
"""What a step is called with."""


class NegativeSampler:
    def __init__(self, prepared: Prepared, config: Config) -> None:
        self._prepared, self._seed = prepared, config.seed
        self.count = shared_negatives(config, prepared)
        # In a batch much larger than its negatives, these take steps too few and too crude.
        self.batch = min(config.train.batch, max(64, self.count * 3 // 2))
        with_gamma = METHODS[config.method].needs_gamma
        self._proposal = Proposal(prepared.counts)
        self._gamma = StoredModel(prepared.run, "relevance") if with_gamma else None
        self._bucket = lru_cache(_BUCKETS_KEPT)(partial(_read_bucket, prepared, self._gamma))

    def gamma_items(self, items: range) -> Array:
        """Every Nth vector of the relevance model. Without γ they are empty, and θ is not used."""
        if not self._gamma:
            return np.zeros((len(items), 0), np.float32)
        vectors, at = np.empty((len(items), self._gamma.config.relevance.dim), np.float32), 0
        for span, block in self._gamma.item_blocks():
            own = to_numpy(block["vector"])[(items.start - span.start) % items.step :: items.step]
            vectors[at : at + len(own)], at = own, at + len(own)
        return vectors

    def draw(self, chunk: Chunk, epoch: int, rate: float, reuse: int = 1) -> Negatives:
        """The same chunk of the same epoch always gets the same negatives.

        With `reuse`, they come from a pool that is dealt out that many times, and name fewer items.
        """
        rng = np.random.default_rng([self._seed, _DRAWS, epoch, chunk.bucket, chunk.start])
        batches = math.ceil(len(chunk.pairs.u) / self.batch)
        items, weights = self._proposal.draw(rng, (math.ceil(batches / reuse), self.count))
        if reuse > 1:
            deals = np.concatenate([rng.permutation(items.size) for _ in range(reuse)])
            places = deals.reshape(-1, self.count)[:batches]
            items, weights = items.take(places), weights.take(places)
        return Negatives(items, items, weights, chunk.first_user, *self._bucket(chunk.bucket), rate)

    def close(self) -> None:
        """Free what only `draw` needs, to make room for writing the model."""
        del self._proposal
        self._bucket.cache_clear()


def _read_bucket(
    prepared: Prepared, gamma: StoredModel | None, bucket: int
) -> tuple[Array, Array, Array]:
    clicks = prepared.clicks(bucket)
    if gamma:
        return clicks.starts, clicks.item, to_numpy(gamma.users(bucket)["vector"])
    return clicks.starts, clicks.item, np.zeros((clicks.users, 0), np.float32)
