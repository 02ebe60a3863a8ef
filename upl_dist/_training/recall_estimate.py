"""Estimates Recall@20 on held-out clicks, for many sets of item offsets at little cost.

Each click is ranked among a sample of the items, in which the likelier rivals are all present.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.terms import with_coordinate
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.team import Team
from upl_dist._training.item_terms import recent_clicks
from upl_dist._training.state.tables import Tables
from upl_dist._training.validation import among_rivals

FEWEST_USERS = 30
_USERS, _CLICKS, _RIVALS = 4000, 8000, 2048
_ENOUGH_KNOWN = 100  # With fewer users who have training clicks, the others count too.
_BLOCK = 64  # Their gaps stay in the processor's cache while every set of offsets is tried.
_K, _SHARPNESS = 20, 3


class Gain(NamedTuple):
    mean: float
    error: float


class RecallEstimate:
    """Every worker must make the same calls."""

    def __init__(
        self,
        prepared: Prepared,
        tables: Tables,
        team: Team,
        promise: Array,
        seed: int,
        vectors_of: Callable[[Array], Array] | None = None,
    ) -> None:
        """`promise` is in proportion to each item's chance of being taken as a rival.

        With `vectors_of`, which gets ascending items, there may be more than the tables hold.
        """
        self._team, self._spans = team, tables.spans
        rng, chances = np.random.default_rng([seed, 2**31 + 5]), _chances(promise)
        rivals = np.flatnonzero(rng.random(len(chances)) < chances)
        self._stands_for = (1 / chances[rivals]).astype(np.float32)
        with team.together():
            found = np.array([_active_users(prepared, bucket) for bucket in tables.spans])
        known, new = team.total(found.reshape(-1, 2).sum(axis=0))
        self._takes_new = known < _ENOUGH_KNOWN
        active = max(1, known + new * self._takes_new)
        self._chance, self._most = _USERS / active, max(2, int(_CLICKS / active))
        with team.together():
            parts = [self._sample(prepared, bucket, rivals, seed) for bucket in tables.spans]
        empty = (
            np.zeros(0, int),
            np.zeros(0, int),
            np.zeros((0, len(rivals)), bool),
            np.zeros(0, bool),
        )
        rows, items, self._hidden, is_new = map(np.concatenate, zip(empty, *parts, strict=True))
        self._users = tables.users.fetch(rows)
        if self._takes_new:  # They are served as the average user.
            average = tables.mean_user(team, prepared.n_users).astype(np.float32)
            self._users = np.where(is_new[:, None], average, self._users)
        self.items = np.union1d(rivals, items)
        """Those for which offsets are wanted."""
        self._rivals, self._own = (np.searchsorted(self.items, own) for own in (rivals, items))
        self._vectors = (vectors_of or tables.layout.fetch)(self.items)
        _, self._user, self._clicks = np.unique(rows, return_inverse=True, return_counts=True)
        self.users = int(team.total([len(self._clicks)])[0])

    def _sample(
        self, prepared: Prepared, bucket: int, rivals: Array, seed: int
    ) -> tuple[Array, Array, Array, Array]:
        """A few clicks each of many users, since recall is a mean over users."""
        seen, held_out = prepared.seen(bucket), prepared.clicks(bucket, held_out=True)
        rng, is_new = np.random.default_rng([seed, 2**31 + 6, bucket]), seen.per_user == 0
        drawn = (rng.random(seen.users) < self._chance) & (self._takes_new | ~is_new)
        order = np.lexsort([rng.random(len(held_out.row)), held_out.row])
        place = np.arange(len(order)) - held_out.starts[held_out.row]
        chosen = order[drawn[held_out.row] & (place < self._most)]
        rows, items = held_out.row[chosen], held_out.item[chosen]
        hidden = among_rivals(seen, rivals)[rows].toarray() | (items[:, None] == rivals)
        return rows + self._spans[bucket].start, items, hidden, is_new[rows]

    def by_user(
        self, offsets: Sequence[Array], direction: Array | None = None, lengths: Array | None = None
    ) -> Array:
        """A row for each set of offsets, which take the place of `direction` in the vectors."""
        vectors = self._vectors if lengths is None else self._vectors * lengths[:, None].astype("f")
        found = np.zeros((len(offsets), len(self._users)))
        if direction is not None:
            vectors = with_coordinate(vectors, direction, 0)
        rivals, users = vectors[self._rivals].T.copy(), self._users
        theirs = [own[self._rivals].astype(np.float32) for own in offsets]
        for start in range(0, len(users), _BLOCK):
            block = slice(start, start + _BLOCK)
            own = self._own[block]
            gaps = users[block] @ rivals - np.sum(users[block] * vectors[own], 1, keepdims=True)
            gaps[self._hidden[block]] = -np.inf
            for number, offset in enumerate(offsets):
                ahead = gaps + theirs[number] >= offset[own, None].astype(np.float32)
                found[number, block] = ahead.astype(np.float32) @ self._stands_for
        # A step at the 20th place would waste what the clicks near it say.
        hits = 1 / (1 + (found / _K) ** _SHARPNESS)
        return (
            np.array([np.bincount(self._user, own, len(self._clicks)) for own in hits])
            / self._clicks
        )

    def means(self, by_user: Array) -> Array:
        return self._team.total(by_user.sum(axis=-1)) / max(1, self.users)

    def gain(self, before: Array, after: Array) -> Gain:
        """Both are rows of `by_user`."""
        mean, square = self.means(np.array([after - before, (after - before) ** 2]))
        return Gain(mean, float(np.sqrt(max(square - mean**2, 0) / max(1, self.users - 1))))


def promise_of(prepared: Prepared, team: Team) -> Array:
    """How likely each item is to be near the top of a list."""
    promise = (prepared.counts + 1) / (prepared.counts + 1).sum()
    if period := prepared.period:
        recent = recent_clicks(prepared, team, period.usual_half_life)
        promise += recent / max(recent.sum(), 1e-30)
    return np.asarray(promise)


def _active_users(prepared: Prepared, bucket: int) -> tuple[int, int]:
    """Those with held-out clicks: how many have others too, and how many have not."""
    active, known = prepared.clicks(bucket, True).per_user > 0, prepared.seen(bucket).per_user > 0
    return int(np.sum(active & known)), int(np.sum(active & ~known))


def _chances(promise: Array) -> Array:
    """In proportion, but at most 1, and together about `_RIVALS`."""
    if len(promise) <= _RIVALS:
        return np.ones(len(promise))
    chances = promise.astype(float)
    for _ in range(8):
        chances = np.minimum(chances * (_RIVALS / chances.sum()), 1)
    return chances
