"""A worker's pairs and clicks, by the item blocks that they need.

Shards are in random order, and a worker needs a few blocks of every one at each step. So it sorts
each by block once, onto its own disk, and reads back only what a step trains.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from upl_dist._base.errors import UplError
from upl_dist._data.interactions import Interactions
from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.sampling import Pairs
from upl_dist._training.feed.sources import FreshDraws, Piece
from upl_dist._training.feed.spill import Spill, Spilled


class Rows(NamedTuple):
    """Some of a piece's."""

    piece: Piece
    start: int
    stop: int


class BlockClicks(NamedTuple):
    """A bucket's clicks on some blocks and on hot items."""

    clicks: Interactions
    numbers: Array
    """Their positions among all the bucket's."""
    per_user: Array
    """All the clicks of each of its users."""


def to_pairs(rows: Array) -> Pairs:
    """Of what `SortedShards.read` gave."""
    u, i, j, *weights, _ = rows.T.copy()
    return Pairs(u, i, j, *(bits.view(np.float32) for bits in weights))


class SortedShards:
    def __init__(self, blocks: ItemBlocks) -> None:
        self.blocks, self._spill = blocks, Spill()
        self._sorted: dict[str, tuple[Spilled, Array]] = {}
        self._clicks: dict[int, dict[str, Spilled]] = {}

    def begin_epoch(self, pieces: list[Piece]) -> None:
        """Start again if the sorted pieces are not this epoch's, as resampled ones never are."""
        if self._sorted.keys() - {piece.name for piece in pieces}:
            self._spill.close()
            self._spill, self._sorted, self._clicks = Spill(), {}, {}

    def read(self, rows: Rows, within: Array) -> Array:
        """Those that lie `within` any of some blocks.

        A row is the bits of a pair's columns, and then its number in its piece. See `to_pairs`.
        """
        piece = rows.piece
        if piece.name not in self._sorted:
            self._sorted[piece.name] = self._sort(piece)
        spilled, starts = self._sorted[piece.name]
        runs = zip(starts[within].tolist(), starts[within + 1].tolist(), strict=True)
        found = self._spill.get(spilled, runs)
        if rows.stop - rows.start == piece.rows:
            return found
        return found.compress((rows.start <= found[:, -1]) & (found[:, -1] < rows.stop), axis=0)

    def read_clicks(self, fresh: FreshDraws, bucket: int, within: Array) -> BlockClicks:
        if bucket not in self._clicks:
            self._clicks[bucket] = self._spill_clicks(fresh.read_clicks(bucket))
        columns = {name: self._spill.get(kept) for name, kept in self._clicks[bucket].items()}
        block, per_user = columns.pop("block"), columns.pop("per_user")
        wanted = np.zeros(self.blocks.count + 1, bool)
        wanted[within], wanted[-1] = True, True
        numbers = np.flatnonzero(wanted.take(block))
        clicks = Interactions(n_users=len(per_user), **columns).select(numbers)
        return BlockClicks(clicks, numbers, per_user)

    def _spill_clicks(self, clicks: Interactions) -> dict[str, Spilled]:
        block = np.where(self.blocks.is_hot(clicks.item), -1, self.blocks.find_block(clicks.item))
        columns = dataclasses.replace(clicks, time=None).columns  # No draw depends on a time.
        columns |= {"block": block.astype(np.int16), "per_user": clicks.per_user.astype(np.int32)}
        return {name: self._spill.put(values) for name, values in columns.items()}

    def close(self) -> None:
        self._spill.close()

    def _sort(self, piece: Piece) -> tuple[Spilled, Array]:
        pairs = piece.load()
        block, other = self.blocks.find_needed_blocks(pairs.i, pairs.j)
        if (block != other).any():
            raise UplError(f"{piece.name} has a j outside its i's block. Run `upl pairs --force`.")
        order = np.argsort(block.astype(np.min_scalar_type(self.blocks.count - 1)), kind="stable")
        matrix = np.empty((len(order), len(pairs.columns) + 1), np.int32)
        for number, column in enumerate(pairs.columns):
            matrix[:, number] = column.view(np.int32).take(order)
        matrix[:, -1] = order
        starts = np.cumsum([0, *np.bincount(block, minlength=self.blocks.count)], dtype=np.int32)
        return self._spill.put(matrix), starts
