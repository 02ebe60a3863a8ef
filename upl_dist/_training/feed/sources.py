"""Where an epoch's pairs come from: stored shards, or fresh draws from the clicks."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.sampling import Pairs, Sampler, Weighting, count_shard_passes
from upl_dist._method.shared import order_in_micro_batches
from upl_dist._store.arrays import decode_parquet, to_numpy
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared

# Keeps each use of the seed independent of the others, and of the pairs stage's.
_ORDER, _DRAWS, _RESAMPLING, _MICRO_BATCHES = 2**32 - 1, 2**32 - 2, 2**32 - 3, 2**32 - 5


class Piece(NamedTuple):
    """Up to `rows` pairs of one bucket, in which u is a row of that bucket."""

    bucket: int
    rows: int
    load: Callable[[], Pairs]
    name: str = ""
    """Pieces of one name have the same pairs, in any epoch."""
    fresh: "FreshDraws | None" = None
    """What draws its pairs, if that is done as it loads, in whole passes over the clicks."""


class Source(Protocol):
    @property
    def blocks(self) -> ItemBlocks | None:
        """Set if every pair lies within one of these, or can be drawn so."""

    def pieces(self, epoch: int) -> list[Piece]:
        """An epoch's pieces in training order, which is the same on every worker."""


def _interleave(pieces: list[Piece], seed: int, epoch: int) -> list[Piece]:
    """A random order that spreads each bucket's pieces evenly over the epoch."""
    rng = np.random.default_rng([seed, _ORDER, epoch])
    by_bucket = defaultdict(list)
    for piece in pieces:
        by_bucket[piece.bucket].append(piece)
    timed = [
        ((position + rng.random()) / len(group), piece)
        for group in by_bucket.values()
        for position, piece in zip(rng.permutation(len(group)), group, strict=True)
    ]
    return [piece for _, piece in sorted(timed, key=lambda entry: entry[0])]


class StoredPairs:
    def __init__(self, prepared: Prepared, seed: int) -> None:
        self.prepared, self.seed = prepared, seed
        self.manifest = prepared.run.completed("pairs")
        self.blocks = self.manifest.summary.blocks

    def pieces(self, epoch: int) -> list[Piece]:
        pieces = [
            Piece(stamp["bucket"], stamp["rows"], partial(self._load, name, stamp["bucket"]), name)
            for name, stamp in self.manifest.files.items()
        ]
        return _interleave(pieces, self.seed, epoch)

    def _load(self, name: str, bucket: int) -> Pairs:
        run, buckets = self.prepared.run, self.prepared.buckets
        table = decode_parquet(run.read_output(self.manifest, name), list(Pairs._fields))
        pairs = Pairs(**{column: to_numpy(table[column]) for column in table.column_names})
        pairs = pairs._replace(u=pairs.u - np.int32(buckets.first_user[bucket]))
        sizes = (buckets.users[bucket], self.prepared.n_items, self.prepared.n_items)
        for column, indices, size in zip("uij", pairs[:3], sizes, strict=True):
            # A GPU would skip such an index in silence. Negative ones are huge when unsigned.
            if indices.view(np.uint32).max(initial=0) >= size:
                raise UplError(
                    f"{run}/{name} has an index out of range in column {column}. "
                    + run.describe_fix("pairs")
                )
        return pairs


class Resampled:
    """The paper's schedule: a fixed number of batches, drawn with replacement."""

    def __init__(self, source: Source, steps: int, batch: int, seed: int) -> None:
        self._source, self._steps, self._batch, self._seed = source, steps, batch, seed
        # It loads whole pieces, and a fresh one then takes its j from anywhere.
        self.blocks = source.blocks if isinstance(source, StoredPairs) else None

    def pieces(self, epoch: int) -> list[Piece]:
        stored = self._source.pieces(0)
        rows = np.bincount([p.bucket for p in stored], [p.rows for p in stored])
        rng = np.random.default_rng([self._seed, _RESAMPLING, epoch])
        sizes = (rng.multinomial(self._steps, rows / rows.sum()) * self._batch).tolist()
        return [
            Piece(
                bucket,
                size,
                partial(self._load, stored, bucket, size, int(rng.integers(2**63))),
                f"resampled {epoch}, {bucket}",
            )
            for bucket, size in enumerate(sizes)
        ]

    @staticmethod
    def _load(stored: list[Piece], bucket: int, size: int, seed: int) -> Pairs:
        pairs = Pairs.concatenate(piece.load() for piece in stored if piece.bucket == bucket)
        return pairs.rows(np.random.default_rng(seed).integers(len(pairs.u), size=size))


def load_in_micro_batches(pieces: list[Piece], seed: int, epoch: int) -> list[Piece]:
    """The same pieces, with their rows in the order that shared negatives need."""

    def load(piece: Piece, place: int) -> Pairs:
        pairs, rng = piece.load(), np.random.default_rng([seed, _MICRO_BATCHES, epoch, place])
        return pairs.rows(order_in_micro_batches(rng, pairs.u))

    return [piece._replace(load=partial(load, piece, n)) for n, piece in enumerate(pieces)]


class FreshDraws:
    """Pairs that workers draw themselves, where no shard has what a task needs."""

    def __init__(
        self,
        prepared: Prepared,
        weighting: Weighting,
        negatives: int,
        seed: int,
        gamma: StoredModel | None = None,
    ) -> None:
        self._prepared, self._weighting, self.negatives = prepared, weighting, negatives
        self._seed, self._gamma = seed, gamma
        self.blocks = ItemBlocks.of(prepared.counts, seed)

    def pieces(self, epoch: int) -> list[Piece]:
        pieces = [
            Piece(
                bucket,
                clicks * passes,
                partial(self._load, bucket, passes, epoch, number),
                fresh=self,
            )
            for bucket, clicks in enumerate(self._prepared.buckets.clicks)
            for number, passes in enumerate(count_shard_passes(clicks, self.negatives))
        ]
        return _interleave(pieces, self._seed, epoch)

    def _load(self, bucket: int, passes: int, epoch: int, number: int) -> Pairs:
        rng = np.random.default_rng([self._seed, _DRAWS, epoch, bucket, number])
        return Pairs(**self.make_sampler(bucket, self.read_clicks(bucket)).draw(rng, passes))

    def read_clicks(self, bucket: int) -> Interactions:
        return self._prepared.read_training(bucket)

    def make_sampler(
        self, bucket: int, clicks: Interactions, per_user: Array | None = None
    ) -> Sampler:
        users = to_numpy(self._gamma.users(bucket)["vector"]) if self._gamma else None
        return Sampler(clicks, self._weighting, users, per_user)
