"""Each item's popularity and trend biases. Every worker must make the same calls."""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array, biases
from upl_dist._method.ranks import ScoredItems
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.cluster.process_group import ProcessGroup


def count_recent_clicks(prepared: Prepared, group: ProcessGroup, half_life: float) -> Array:
    recent = np.zeros(prepared.n_items)
    with group.together():
        for bucket in range(group.rank, len(prepared.buckets), group.size):
            clicks = prepared.read_training(bucket)
            assert clicks.time is not None
            np.add.at(recent, clicks.item, biases.recency(clicks.time, prepared.now, half_life))
    return group.total(recent)


def order_likeliest_first(prepared: Prepared, group: ProcessGroup) -> Array:
    """The items, by how likely each is to be near the top of a list."""
    shares = prepared.counts / prepared.counts.sum()
    if period := prepared.period:
        recent = count_recent_clicks(prepared, group, period.usual_half_life)
        shares += recent / max(recent.sum(), 1e-30)
    return np.argsort(-shares, kind="stable").astype(np.int32)


def score_for_newcomers(prepared: Prepared, group: ProcessGroup, half_life: float | None) -> Array:
    """Without a half-life, clicks never age."""
    recent = count_recent_clicks(prepared, group, half_life) if half_life else prepared.counts
    return biases.score_for_newcomers(prepared.counts, recent)


class ItemBiases(NamedTuple):
    """What a model stores of them."""

    strengths: BiasStrengths | None
    columns: dict[str, Array]
    biases: Array | None = None
    """A row for popularity and one for the trend, at their strengths, if they are in the score."""
    for_newcomers: Array | None = None
    """Each item's score in the newcomers' list, if they have one."""

    def apply_to_items(self, items: slice, vectors: Array) -> Array:
        if not self.strengths:
            return vectors
        if (layer := self.strengths.layer) and self.biases is not None:
            vectors = layer.apply_to_items(vectors, *self.biases[:, items])
        if (newcomers := self.strengths.newcomer_layer) and self.for_newcomers is not None:
            vectors = newcomers.apply_to_items(vectors, self.for_newcomers[items])
        return vectors

    def score_as_served(self, items: Array, vectors: Array) -> ScoredItems:
        """For users' trained vectors, at the dial's default."""
        if not (self.strengths and (layer := self.strengths.layer) and self.biases is not None):
            return ScoredItems.plain(vectors)
        offsets = np.array([layer.shares]) @ self.biases[:, items]
        return ScoredItems(vectors, offsets.astype(np.float32))

    def add_unclicked(self, items: int) -> "ItemBiases":
        """Followed by those of so many items without clicks."""
        padded, for_newcomers, more = self.biases, self.for_newcomers, (0, items)
        if padded is not None and self.strengths:
            padded = np.pad(padded, ((0, 0), more))
            unclicked = slice(padded.shape[1] - items, None)
            padded[0, unclicked] = biases.compute_unclicked_bias(self.strengths.popularity)
        if for_newcomers is not None:
            for_newcomers = np.pad(for_newcomers, more)
        columns = {name: np.pad(values, more) for name, values in self.columns.items()}
        return ItemBiases(self.strengths, columns, padded, for_newcomers)


def compute_item_biases(
    strengths: BiasStrengths | None, prepared: Prepared, group: ProcessGroup
) -> ItemBiases:
    counts, columns = prepared.counts, {}
    if prepared.period:
        usual = prepared.period.usual_half_life
        recent = columns["recent"] = count_recent_clicks(prepared, group, usual)
        if strengths and strengths.half_life and strengths.half_life != usual:
            recent = count_recent_clicks(prepared, group, strengths.half_life)
        columns["trend"] = biases.trend(counts, recent)
    if not (strengths and strengths.applied):
        return ItemBiases(strengths, columns)
    by_item = for_newcomers = None
    if strengths.layer:
        by_item = np.zeros((2, len(counts)))
        by_item[0] = strengths.popularity * biases.popularity(counts)
        by_item[1] = strengths.trend * columns.get("trend", 0)
    if strengths.newcomers:
        for_newcomers = score_for_newcomers(prepared, group, strengths.newcomers.half_life)
    return ItemBiases(strengths, columns, by_item, for_newcomers)
