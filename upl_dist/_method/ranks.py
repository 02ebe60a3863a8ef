"""Where clicks stand in their users' lists, counted over the whole catalogue.

Most clicks stand far down. One is dropped from the count as soon as `DEPTH` items are ahead of it,
so only those that may be in a real list meet every item.
"""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.rankers import score_all, score_pairs

DEPTH = 30
_TILE_CELLS, _NARROWEST_TILE, _WIDEST_TILE = 2**19, 128, 8192  # They stay in the cache.


def fade_hits(ranks: Array) -> Array:
    """A hit in a list of 20, fading from rank 10 to 30. A step would waste the clicks near it."""
    return np.asarray(np.clip(1.5 - (ranks - 0.5) / 20, 0, 1))


class ScoredItems(NamedTuple):
    """Items under several variants of the score, which is factor · (u·v) + offset."""

    vectors: Array
    offsets: Array
    """A row for each variant, and a column for each item."""
    factors: Array | None = None
    """The same, and all above 0."""

    @classmethod
    def plain(cls, vectors: Array) -> "ScoredItems":
        return cls(vectors, np.zeros((1, len(vectors)), np.float32))

    def select(self, places: slice | Array) -> "ScoredItems":
        factors = None if self.factors is None else self.factors[:, places]
        return ScoredItems(self.vectors[places], self.offsets[:, places], factors)

    def adjust(self, products: Array, variant: int | slice = slice(None)) -> Array:
        """The scores, from dot products whose last axis is the items'."""
        scaled = products if self.factors is None else products * self.factors[variant]
        return np.asarray(scaled + self.offsets[variant])

    def bound(self, products: Array) -> Array:
        """For each variant, what no score in each row of dot products exceeds."""
        highest = products.max(axis=1)
        if self.factors is not None:
            extremes = self.factors.min(axis=1), self.factors.max(axis=1)
            highest = np.maximum(*(factor[:, None] * highest for factor in extremes))
        return np.asarray(highest + self.offsets.max(axis=1, keepdims=True))


class CellsByItem:
    """(row, item) pairs, to be found by their items."""

    def __init__(self, rows: Array, items: Array) -> None:
        order = np.argsort(items)
        self._rows, self._items = rows[order].astype(np.int32), items[order].astype(np.int32)

    def find(self, items: Array) -> tuple[Array, Array]:
        """The rows of the pairs that have one of the items, and that item's place among them."""
        order = np.argsort(items)  # A search for ascending values is several times as fast.
        ascending = items[order].astype(np.int32)
        starts = np.searchsorted(self._items, ascending)
        lengths = np.searchsorted(self._items, ascending, side="right") - starts
        places = np.repeat(np.arange(len(items)), lengths)
        cells = np.arange(len(places)) + (starts - (np.cumsum(lengths) - lengths))[places]
        return self._rows[cells], order[places]


class Clicks(NamedTuple):
    """Some users' clicks to rank."""

    user: Array
    """Of each click, counted from 0."""
    item: Array
    seen: CellsByItem
    """What is left out of those users' lists."""


class RankCounter:
    """Hears of the catalogue in parts. A click loses every tie."""

    def __init__(
        self, clicks: Clicks, users: Array, clicked: ScoredItems, layers: Array | None = None
    ) -> None:
        """`clicked` has each click's item."""
        self._clicks, self._users, self._layers = clicks, users, layers
        self._by_item = CellsByItem(np.arange(len(clicks.item)), clicks.item)
        products = score_pairs(users[clicks.user], clicked.vectors, layers)
        self._scores = clicked.adjust(products)
        self._ahead = np.zeros(self._scores.shape, np.int32)
        self._items_met = np.zeros(self._scores.shape, np.int32)
        self._items_heard = 0

    def count(self, items: Array, scored: ScoredItems) -> None:
        start = 0
        self._items_heard += len(items)
        while start < len(items):
            clicks = np.flatnonzero((self._ahead < DEPTH).any(axis=0))
            if not len(clicks):
                return
            width = int(np.clip(_TILE_CELLS // len(clicks), _NARROWEST_TILE, _WIDEST_TILE))
            tile = slice(start, start + width)
            self._count_tile(clicks, items[tile], scored.select(tile))
            start += width

    def compute_ranks(self) -> Array:
        """From 1, with a row for each variant.

        Past `DEPTH` they are extrapolated, which is fair if the items came in a random order.
        """
        return np.asarray(1 + self._ahead * (self._items_heard / np.maximum(self._items_met, 1)))

    def _count_tile(self, clicks: Array, items: Array, scored: ScoredItems) -> None:
        users, user_rows = np.unique(self._clicks.user[clicks], return_inverse=True)
        products = score_all(self._users[users], scored.vectors, self._layers)
        seen, columns = self._clicks.seen.find(items)
        is_here, rows = _locate(seen, users, len(self._users))
        products[rows, columns[is_here]] = -np.inf
        to_beat, counting = self._scores[:, clicks], self._ahead[:, clicks] < DEPTH
        ahead = np.zeros(to_beat.shape, np.int32)
        threatened = counting & (scored.bound(products)[:, user_rows] >= to_beat)
        for variant in np.flatnonzero(threatened.any(axis=1)).tolist():
            rows = np.flatnonzero(threatened[variant])
            scores = scored.adjust(products[user_rows[rows]], variant)
            is_ahead = scores >= to_beat[variant, rows, None]
            ahead[variant, rows] = is_ahead.view(np.uint8).sum(axis=1, dtype=np.uint16)
        # Rounding decides whether a click has been counted as ahead of itself.
        clicked, columns = self._by_item.find(items)
        is_here, rows = _locate(clicked, clicks, len(self._clicks.item))
        columns = columns[is_here]
        itself = scored.select(columns).adjust(products[user_rows[rows], columns])
        ahead[:, rows] -= counting[:, rows] & (itself >= to_beat[:, rows])
        self._ahead[:, clicks] += ahead
        self._items_met[:, clicks] += counting * len(items)


def _locate(wanted: Array, among: Array, limit: int) -> tuple[Array, Array]:
    """Which of the wanted numbers are among the others, and where. All are below the limit."""
    places = np.full(limit, -1)
    places[among] = np.arange(len(among))
    found = places[wanted]
    return found >= 0, found[found >= 0]
