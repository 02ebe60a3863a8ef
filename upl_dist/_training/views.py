"""Other ways to divide a run's clicks into those to train on and those to judge by."""

import dataclasses
from functools import cached_property

import numpy as np
import pyarrow as pa

from upl_dist._config import Config
from upl_dist._method import Array
from upl_dist._method.propensities import popularity_propensity
from upl_dist._method.sampling import Clicks
from upl_dist._serving.lookup import find_users, item_places
from upl_dist._serving.top_k import Cells
from upl_dist._store.large import Numbers
from upl_dist._store.model import StoredModel
from upl_dist._store.prepared import Prepared, bucket_file
from upl_dist._store.run import Run
from upl_dist._training.cluster.team import Team


class AfterWarmStart(Prepared):
    """A held-out click that the earlier model learnt from is neither trained on nor judged by."""

    def __init__(self, run: Run, earlier: StoredModel) -> None:
        super().__init__(run)
        self._earlier, self._known = earlier, dict[int, Array]()

    def seen(self, bucket: int) -> Clicks:
        table = self._read(bucket_file("clicks", bucket))
        return self._as_clicks(table, bucket, ~self._chosen(table, bucket, True))

    def release(self) -> None:
        super().release()
        vars(self).pop("_ids", None)

    @cached_property
    def _ids(self) -> pa.Array:
        return self.item_ids()

    def _chosen(self, table: pa.Table, bucket: int, held_out: bool) -> Array:
        chosen = super()._chosen(table, bucket, held_out)
        if held_out:
            if bucket not in self._known:
                self._known[bucket] = self._learnt(bucket, self._as_clicks(table, bucket, chosen))
            chosen[chosen] = ~self._known[bucket]
        return chosen

    def _learnt(self, bucket: int, clicks: Clicks) -> Array:
        rows, row = np.unique(clicks.row, return_inverse=True)
        users = find_users(self._earlier, self.user_ids(bucket).take(rows).to_pylist())
        items = item_places(self._earlier, self._ids.take(clicks.item).to_pylist())
        return np.asarray((items >= 0) & Cells(row, items.clip(0)).among(users.clicks))


class Everything(Prepared):
    """No click is held out. Every worker must make one at the same time."""

    def __init__(self, run: Run, config: Config, team: Team) -> None:
        super().__init__(run)
        self._propensity = config.propensity
        counts, sizes = np.zeros(self.n_items), np.zeros(len(self.buckets))
        with team.together():
            for bucket in range(team.rank, len(self.buckets), team.size):
                items = self.clicks(bucket).item
                np.add.at(counts, items, 1)
                sizes[bucket] = len(items)
        self._counts = team.total(counts).astype(np.int32)
        clicks = team.total(sizes).astype(int).tolist()
        self.buckets, self.n_clicks = dataclasses.replace(self.buckets, clicks=clicks), sum(clicks)

    def item_numbers(self, column: str) -> Numbers:
        given = self._propensity
        if column == "count":
            return Numbers(np.int64, [self._counts])
        if given.file or given.impressions:
            return super().item_numbers(column)
        theta = popularity_propensity(self._counts, given.exponent)
        return Numbers(np.float64, [np.maximum(theta, given.floor)])

    def _chosen(self, table: pa.Table, bucket: int, held_out: bool) -> Array:
        return np.full(len(table), not held_out)
