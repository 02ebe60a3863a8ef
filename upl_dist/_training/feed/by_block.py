"""An epoch's pairs, given out a step at a time to a worker whose item blocks rotate."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._method.shared import order_in_micro_batches
from upl_dist._training.feed.chunks import Chunk
from upl_dist._training.feed.epoch import EpochPairs
from upl_dist._training.feed.sorted_shards import Rows, SortedShards, to_pairs
from upl_dist._training.feed.sources import Piece

_SEED = 2**32 - 9
_GOLDEN = 0x9E3779B1


class Selection(NamedTuple):
    """What a worker trains in one step."""

    step: int
    blocks: Array
    items: Array
    """Those of the blocks."""
    part: tuple[float, float]
    """Of each bucket's rows or users."""
    divisor: int
    """About one row in so many of that part is chosen."""


class BlockFeed:
    def __init__(
        self, epoch: EpochPairs, skipped: list[int], shards: SortedShards, seed: int, by_users: bool
    ) -> None:
        """The first `skipped` rows of each bucket are left out.

        With `by_users` a rotation covers some users, and otherwise some rows of every user.
        """
        self._epoch, self._skipped, self._shards = epoch, skipped, shards
        shards.begin_epoch(epoch.pieces)
        self._seed, self._by_users = [seed, _SEED, epoch.number], by_users
        self._shift = np.random.default_rng(self._seed).integers(2**32, dtype=np.uint32)
        self._first_user = {b: row for buckets in epoch.by_thread for b, row in buckets.items()}
        self._pieces: dict[int, list[Piece]] = defaultdict(list)
        for piece in epoch.pieces:
            if piece.bucket in self._first_user:
                self._pieces[piece.bucket].append(piece)

    def chunks(
        self, selection: Selection, round_: int, rounds: int, when: tuple[float, float]
    ) -> list[Iterator[Chunk]]:
        """Each thread's, for one of a step's rounds. `when` is the step's place in the epoch."""
        groups = [group for bucket in self._pieces for group in self._groups(bucket, selection)]
        order = np.random.default_rng([*self._seed, selection.step]).permutation(len(groups))

        def load(buckets: dict[int, int]) -> Iterator[Chunk]:
            for place in range(round_, len(groups), rounds):
                if (group := groups[order[place]])[0].piece.bucket in buckets:
                    rng = np.random.default_rng([*self._seed, selection.step, 1 + place])
                    late = (round_ + place / len(groups)) / rounds
                    yield self._chunk(group, selection, rng, when[0] + late * (when[1] - when[0]))

        return list(map(load, self._epoch.by_thread))

    def _groups(self, bucket: int, selection: Selection) -> list[list[Rows]]:
        """The rotation's rows, in groups whose chosen ones come to about a piece."""
        pieces, first, found = self._pieces[bucket], self._skipped[bucket], []
        left = sum(piece.rows for piece in pieces) - first
        start, stop = (
            first + int(left * bound) for bound in ((0, 1) if self._by_users else selection.part)
        )
        for piece in pieces:
            if max(start, 0) < min(stop, piece.rows):
                found.append(Rows(piece, max(start, 0), min(stop, piece.rows)))
            start, stop = start - piece.rows, stop - piece.rows
        return [
            found[at : at + selection.divisor] for at in range(0, len(found), selection.divisor)
        ]

    def _chunk(
        self, group: list[Rows], selection: Selection, rng: np.random.Generator, when: float
    ) -> Chunk:
        bucket, done = group[0].piece.bucket, self._epoch.done
        load = self._draw if group[0].piece.fresh else self._read
        pairs, rows = load(group, selection, rng)
        if self._epoch.micro_batches:
            pairs = pairs.rows(order_in_micro_batches(rng, pairs.u))
        earlier, first_user = int(done[bucket]), self._first_user[bucket]
        done[bucket] += rows
        pairs = pairs._replace(u=pairs.u + np.int32(first_user))
        return Chunk(pairs, bucket, first_user, earlier, when)

    def _is_due(self, users: Array, selection: Selection) -> Array:
        """Whether the rotation covers each user. A hash of their rows orders them in the epoch."""
        if not self._by_users or selection.part == (0, 1):
            return np.ones(len(users), bool)
        place = users.astype(np.uint32) * np.uint32(_GOLDEN) + self._shift
        start, stop = (bound * 2**32 for bound in selection.part)
        return np.asarray((start <= place) & (place < stop))

    def _read(
        self, group: list[Rows], selection: Selection, _: np.random.Generator
    ) -> tuple[Pairs, int]:
        found = np.concatenate([self._shards.read(rows, selection.blocks) for rows in group])
        due = found.compress(self._is_due(found[:, 0], selection), axis=0)
        return to_pairs(due), len(due)

    def _draw(
        self, group: list[Rows], selection: Selection, rng: np.random.Generator
    ) -> tuple[Pairs, int]:
        """Row n of a fresh piece is click n, counted round and round, with a j drawn just now."""
        fresh, bucket, blocks = group[0].piece.fresh, group[0].piece.bucket, self._shards.blocks
        assert fresh is not None
        clicks, numbers, per_user = self._shards.read_clicks(fresh, bucket, selection.blocks)
        # A hot item's clicks go with any block. All are here, as any may be drawn as a j.
        due, hot = self._is_due(clicks.user, selection), np.flatnonzero(blocks.is_hot(clicks.item))
        due[hot] &= np.isin((numbers[hot] + self._epoch.number) % blocks.count, selection.blocks)
        chosen, numbers = np.flatnonzero(due), numbers[due]
        passes = [
            chosen[slice(*np.searchsorted(numbers, [rows.start - at, rows.stop - at]))]
            for rows in group
            for at in range(0, rows.stop, per_user.sum())
        ]
        order = np.concatenate([rng.permutation(one_pass) for one_pass in passes])
        drawn = rng.integers(max(1, len(selection.items)), size=len(order), dtype=np.int32)
        pairs = fresh.make_sampler(bucket, clicks, per_user).weigh(
            order, selection.items.take(drawn)
        )
        return Pairs(**pairs), len(order)
