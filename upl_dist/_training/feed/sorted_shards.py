"""A worker's pairs and clicks, by the item blocks that they need.

Shards are in random order, and a worker needs a few blocks of every one at each step. So it sorts
each by block once, onto its own disk, and reads back only what a step trains.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._errors import UplError
from upl_dist._method import Array
from upl_dist._method.blocks import ItemBlocks
from upl_dist._method.sampling import Clicks
from upl_dist._training.feed.sources import FreshDraws, Piece
from upl_dist._training.feed.spill import Spill, Spilled


class Rows(NamedTuple):
    """Some of a piece's."""

    piece: Piece
    start: int
    stop: int


class SortedShards:
    """Stored pieces by cell. A cell is a block, or with `across` also two different blocks."""

    def __init__(self, blocks: ItemBlocks, across: bool) -> None:
        self.blocks, self._spill = blocks, Spill()
        self._cells = blocks.count * (1 + blocks.count * across)
        self._sorted: dict[str, tuple[Spilled, Array]] = {}
        self._clicks: dict[int, list[Spilled]] = {}

    def begin_epoch(self, pieces: list[Piece]) -> None:
        """Start again if the sorted pieces are not this epoch's, as resampled ones never are."""
        if self._sorted.keys() - {piece.name for piece in pieces}:
            self._spill.close()
            self._spill, self._sorted, self._clicks = Spill(), {}, {}

    def read(self, rows: Rows, within: Array, across: Array) -> Array:
        """Those that lie `within` any of some blocks, or `across` two.

        The columns are u, i, j, the weight's bits and the row's number in its piece.
        """
        piece, cells = rows.piece, within
        if piece.name not in self._sorted:
            self._sorted[piece.name] = self._sort(piece)
        spilled, starts = self._sorted[piece.name]
        if len(across) == 2:
            cells = np.append(cells, self._cell(*across))
        runs = zip(starts[cells].tolist(), starts[cells + 1].tolist(), strict=True)
        found = self._spill.get(spilled, runs)
        if rows.stop - rows.start == piece.rows:
            return found
        return found.compress((rows.start <= found[:, 4]) & (found[:, 4] < rows.stop), axis=0)

    def clicks(self, fresh: FreshDraws, bucket: int, within: Array) -> tuple[Clicks, Array, int]:
        """A bucket's clicks on some blocks and on hot items, their numbers, and how many it has."""
        if bucket not in self._clicks:
            own = fresh.clicks(bucket)
            block = np.where(self.blocks.is_hot(own.item), -1, self.blocks.block_of(own.item))
            parts = own.row, own.item, block.astype(np.int16), own.per_user.astype(np.int32)
            self._clicks[bucket] = list(map(self._spill.put, parts))
        row, item, block, per_user = map(self._spill.get, self._clicks[bucket])
        wanted = np.zeros(self.blocks.count + 1, bool)
        wanted[within], wanted[-1] = True, True
        numbers = np.flatnonzero(wanted.take(block))
        return (
            Clicks(row.take(numbers), item.take(numbers), len(per_user), per_user),
            numbers,
            len(row),
        )

    def close(self) -> None:
        self._spill.close()

    def _cell(self, one: Array, other: Array) -> Array:
        low, high = np.minimum(one, other), np.maximum(one, other)
        return np.where(low == high, low, self.blocks.count * (1 + low) + high)

    def _sort(self, piece: Piece) -> tuple[Spilled, Array]:
        pairs = piece.load()
        cells = self._cell(*self.blocks.needed_by(pairs.i, pairs.j))
        if cells.max(initial=0) >= self._cells:
            raise UplError(f"{piece.name} has a j outside its i's block. Run `upl pairs --force`.")
        order = np.argsort(cells.astype(np.min_scalar_type(self._cells - 1)), kind="stable")
        matrix = np.empty((len(order), 5), np.int32)
        for number, column in enumerate((*pairs[:3], pairs.weight.view(np.int32))):
            matrix[:, number] = column.take(order)
        matrix[:, 4] = order
        starts = np.cumsum([0, *np.bincount(cells, minlength=self._cells)], dtype=np.int32)
        return self._spill.put(matrix), starts
