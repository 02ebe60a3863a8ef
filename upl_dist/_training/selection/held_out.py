"""The one measure behind a ranker's choices: where held-out clicks stand in the real lists.

It is taken on a fixed sample of users, whatever the number of workers. Each worker ranks the whole
sample against the items that it holds, so the catalogue need not travel. Every worker must make the
same calls.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from upl_dist._method import Array
from upl_dist._method.ranks import CellsByItem, Clicks, RankCounter, ScoredItems, fade_hits
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.prepared import Prepared
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.selection.candidates import UserSample
from upl_dist._training.state.tables import Tables

FEWEST_USERS = 30
_ENOUGH_RETURNING = 100  # With fewer users who have training clicks, newcomers count too.
_MOST_USERS, _LEAST_USERS = 10_000, 3000
_AFFORDABLE_SCORES = 2e9  # Users times items.
_CLICKS, _LEAST_CLICKS_A_USER = 20_000, 4
_USERS_A_THREAD, _ITEMS_AT_ONCE = 2500, 2**16
_TEST_SHARE = 0.2
_K = 20

ScoreItems = Callable[[Array], ScoredItems]
"""It is given items in any order, and may communicate."""


class Gain(NamedTuple):
    mean: float
    error: float


class _Sample(NamedTuple):
    table_row: Array
    """Of each user."""
    is_newcomer: Array
    weight: Array
    click_user: Array
    """The next four name users by their rows of the table."""
    click_item: Array
    seen_user: Array
    seen_item: Array


class HeldOutRanks:
    def __init__(
        self,
        prepared: Prepared,
        tables: Tables,
        group: ProcessGroup,
        seed: int,
        newcomers: bool = False,
        most_users: int = _MOST_USERS,
    ) -> None:
        """With `newcomers` it is of the users without a training click alone.

        A large catalogue gets fewer than `most_users`.
        """
        self._prepared, self._tables, self._group, self._seed = prepared, tables, group, seed
        with group.together():
            found = [_count_active_users(prepared, bucket) for bucket in tables.spans]
        returning, new = group.total(np.reshape(found, (-1, 2)).sum(axis=0))
        self._takes_returning = not newcomers
        self._takes_new = newcomers or returning < _ENOUGH_RETURNING
        active = max(1, returning * self._takes_returning + new * self._takes_new)
        affordable = max(_LEAST_USERS, _AFFORDABLE_SCORES / prepared.n_items)
        wanted = min(most_users, affordable)
        clicks_a_user = max(_LEAST_CLICKS_A_USER, int(_CLICKS / active))
        with group.together():
            parts = [self._draw(bucket, wanted / active, clicks_a_user) for bucket in tables.spans]
        nobody = _Sample(*[np.zeros(0, np.int32)] * len(_Sample._fields))
        sample = _Sample(*map(np.concatenate, zip(nobody, *parts, strict=True)))
        self._rows, self._is_newcomer, self._weights = sample[:3]
        self._user = np.searchsorted(self._rows, sample.click_user)
        self._clicks_of_user = np.bincount(self._user, minlength=len(self._rows))
        self.items = sample.click_item
        """Of each of this worker's clicks."""
        sizes = group.concatenate(np.array([[len(self._rows), len(self.items)]]))
        first_user, first_click = sizes[: group.rank].sum(axis=0).tolist()
        self.users = int(sizes[:, 0].sum())
        self._local_clicks = slice(first_click, first_click + len(self.items))
        self._clicks = self._gather_cells(sample.click_user, sample.click_item, first_user)
        self._seen = self._gather_cells(sample.seen_user, sample.seen_item, first_user)
        self._clicked_items = np.unique(self._clicks.item)
        self._parts = list(self._divide_among_threads(self._clicks, self._seen))

    def _draw(self, bucket: int, chance: float, clicks_a_user: int) -> _Sample:
        """A few clicks each of many users, since recall is a mean over users."""
        prepared, first_row = self._prepared, self._tables.spans[bucket].start
        seen, held_out = prepared.read_seen(bucket), prepared.read_held_out(bucket).select_targets()
        rng, is_newcomer = (
            np.random.default_rng([self._seed, 2**31 + 6, bucket]),
            seen.per_user == 0,
        )
        drawn = (rng.random(seen.n_users) < chance) & (held_out.per_user > 0)
        drawn &= np.where(is_newcomer, self._takes_new, self._takes_returning)
        order = np.lexsort([rng.random(len(held_out)), held_out.user])
        place = np.arange(len(order)) - held_out.starts[held_out.user]
        clicks = order[drawn[held_out.user] & (place < clicks_a_user)]
        weights = _weigh_users(prepared, (seen.per_user + held_out.per_user)[drawn])
        seen = seen.select(drawn[seen.user])
        return _Sample(
            np.flatnonzero(drawn) + first_row,
            is_newcomer[drawn],
            weights,
            held_out.user[clicks] + first_row,
            held_out.item[clicks],
            seen.user + first_row,
            seen.item,
        )

    def _gather_cells(self, table_rows: Array, items: Array, first_user: int) -> Cells:
        users = np.searchsorted(self._rows, table_rows) + first_user
        return Cells(*self._group.concatenate(np.c_[users, items].astype(np.int32)).T)

    def _divide_among_threads(self, clicks: Cells, seen: Cells) -> Iterator[tuple[slice, Clicks]]:
        for start in range(0, self.users, _USERS_A_THREAD):
            stop = start + _USERS_A_THREAD
            left_out = CellsByItem(*seen.select_rows(start, stop))
            yield slice(start, stop), Clicks(*clicks.select_rows(start, stop), left_out)

    def rank(self, score_items: ScoreItems, order: Array | None = None) -> Array:
        """A row for each variant of the score, with the rank of each of this worker's clicks.

        It is quicker with the whole catalogue in an `order` that has the likeliest items first,
        but ranks past those of a list then mean nothing.
        """
        users = self._group.concatenate(self._fetch_users())
        layers, distinct = self._tables.read_layer_weights(), self._clicked_items
        clicked = score_items(distinct)
        counters = [
            RankCounter(
                clicks, users[rows], clicked.select(np.searchsorted(distinct, clicks.item)), layers
            )
            for rows, clicks in self._parts
        ]
        with ThreadPoolExecutor(self._group.threads) as pool:
            for items in self._split_catalogue(order):
                scored = score_items(items)
                with self._group.together():
                    for work in [pool.submit(one.count, items, scored) for one in counters]:
                        work.result()
        nothing = np.zeros((len(clicked.offsets), 0))
        ahead = np.hstack([nothing, *(counter.compute_ranks() - 1 for counter in counters)])
        return 1 + self._group.total(ahead)[:, self._local_clicks]

    def gather_sample(self) -> UserSample:
        vectors = self._group.concatenate(self._fetch_users())
        weights = self._group.concatenate((self._weights / self._clicks_of_user)[self._user])
        return UserSample(vectors, self._seen, self._clicks, weights)

    def _fetch_users(self) -> Array:
        users = self._tables.users.fetch(self._rows)
        if not self._takes_new:
            return users
        average = self._tables.average_users(self._group, self._prepared.n_users)
        return np.where(self._is_newcomer[:, None], average.astype(np.float32), users)

    def _split_catalogue(self, order: Array | None) -> Iterator[Array]:
        """This worker's share, in as many parts as every other has."""
        n_items = self._prepared.n_items if order is None else len(order)
        size = _ITEMS_AT_ONCE * self._group.size
        starts = range(0, n_items, size)
        rng = np.random.default_rng([self._seed, 2**31 + 3])
        for number, start in enumerate(starts):
            if order is None:
                yield rng.permutation(self._keep_held(np.arange(number, n_items, len(starts))))
            else:
                yield self._keep_held(order[start : start + size])

    def _keep_held(self, items: Array) -> Array:
        return items[self._tables.layout.find_holders(items) == self._group.rank]

    def average_by_user(self, by_click: Array) -> Array:
        """From a column for each click to one for each user."""
        sums = [np.bincount(self._user, row, len(self._rows)) for row in by_click]
        return np.asarray(np.array(sums) / self._clicks_of_user)

    def average(self, by_user: Array, as_in_a_test: bool = True) -> Array:
        """Over all workers' users. Otherwise they weigh the same, as for `upl evaluate RUN`."""
        weights = self._weights if as_in_a_test else np.ones(len(self._rows))
        totals = self._group.total(np.append(by_user @ weights, weights.sum()))
        return np.asarray(totals[:-1] / max(totals[-1], 1e-30))

    def measure_recall(self, ranks: Array) -> Array:
        """Recall@20 of each variant, as `upl evaluate RUN` has it."""
        return self.average(self.average_by_user(ranks <= _K), as_in_a_test=False)

    def smooth_recall(self, ranks: Array) -> Array:
        return self.average_by_user(fade_hits(ranks))

    def measure_gain(self, before: Array, after: Array) -> Gain:
        """In smooth recall, from one row of ranks to another."""
        gains = np.diff(self.smooth_recall(np.array([before, after])), axis=0)
        mean, weight = self.average(gains)[0], self._group.total([self._weights.sum()])[0]
        squares = self._group.total([np.sum((self._weights * (gains - mean)) ** 2)])[0]
        return Gain(mean, float(np.sqrt(squares) / max(weight, 1e-30)))


def _count_active_users(prepared: Prepared, bucket: int) -> tuple[int, int]:
    """Those with held-out clicks: how many have others too, and how many have not."""
    active = prepared.read_held_out(bucket).select_targets().per_user > 0
    returning = prepared.read_seen(bucket).per_user > 0
    return int(np.sum(active & returning)), int(np.sum(active & ~returning))


def _weigh_users(prepared: Prepared, clicks: Array) -> Array:
    """A small random hold-out misses most users with few clicks, whom a larger test would have.

    The latest clicks are of whoever is active, as those of a test are.
    """
    summary = prepared.manifest.summary
    share = summary.validation_clicks / summary.clicks
    if prepared.period or not 0 < share < _TEST_SHARE:
        return np.ones(len(clicks))
    return np.asarray((1 - (1 - _TEST_SHARE) ** clicks) / (1 - (1 - share) ** clicks))
