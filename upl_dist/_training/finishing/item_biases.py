"""Each item's popularity and trend biases. Every worker must make the same calls."""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array, biases
from upl_dist._method.biases import RecentClicks
from upl_dist._method.ranks import ScoredItems
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import BiasStrengths
from upl_dist._training.cluster.process_group import ProcessGroup


def count_recent_clicks(prepared: Prepared, group: ProcessGroup, half_life: float) -> RecentClicks:
    assert prepared.period
    everyone, established = recent = np.zeros((2, prepared.n_items))
    with group.together():
        for bucket in range(group.rank, len(prepared.buckets), group.size):
            clicks = prepared.read_training(bucket)
            weights = biases.recency(clicks.get("time"), prepared.now, half_life)
            np.add.at(everyone, clicks.item, weights)
            np.add.at(
                established, clicks.item, weights * biases.is_established(clicks, prepared.period)
            )
    return RecentClicks(*group.total(recent))


def order_likeliest_first(prepared: Prepared, group: ProcessGroup) -> Array:
    """The items, by how likely each is to be near the top of a list."""
    shares = prepared.counts / prepared.counts.sum()
    if period := prepared.period:
        recent = count_recent_clicks(prepared, group, period.usual_half_life).everyone
        shares += recent / max(recent.sum(), 1e-30)
    return np.argsort(-shares, kind="stable").astype(np.int32)


def score_for_newcomers(prepared: Prepared, group: ProcessGroup, half_life: float | None) -> Array:
    """Without a half-life, clicks never age."""
    ageless = RecentClicks(prepared.counts, prepared.counts)
    recent = count_recent_clicks(prepared, group, half_life) if half_life else ageless
    return biases.score_for_newcomers(prepared.counts, recent)


class ItemBiases(NamedTuple):
    """What a model stores of them."""

    strengths: BiasStrengths | None
    columns: dict[str, Array]
    biases: Array | None = None
    """Both together, at their strengths, if they are in the score."""
    for_newcomers: Array | None = None
    """Each item's score in the newcomers' list, if they have one."""

    def apply_to_items(self, items: slice, vectors: Array) -> Array:
        if not self.strengths:
            return vectors
        if (layer := self.strengths.layer) and self.biases is not None:
            vectors = layer.apply_to_items(vectors, self.biases[items])
        if (newcomers := self.strengths.newcomer_layer) and self.for_newcomers is not None:
            vectors = newcomers.apply_to_items(vectors, self.for_newcomers[items])
        return vectors

    def score_as_served(self, items: Array, vectors: Array) -> ScoredItems:
        """For users' trained vectors, at the dial's default."""
        if not (self.strengths and (layer := self.strengths.layer) and self.biases is not None):
            return ScoredItems.plain(vectors)
        offsets = (1 - layer.debias) * self.biases[None, items]
        return ScoredItems(vectors, offsets.astype(np.float32))

    def add_unclicked(self, items: int) -> "ItemBiases":
        """Followed by those of so many items without clicks."""
        padded, for_newcomers, more = self.biases, self.for_newcomers, (0, items)
        if padded is not None and self.strengths:
            unclicked = biases.compute_unclicked_bias(self.strengths.popularity)
            padded = np.pad(padded, more, constant_values=unclicked)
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
        recent = count_recent_clicks(prepared, group, usual)
        columns["recent"] = recent.everyone
        if strengths and strengths.half_life and strengths.half_life != usual:
            recent = count_recent_clicks(prepared, group, strengths.half_life)
        columns |= {
            "trend": biases.trend(counts, recent.trusted),
            "established": recent.established,
        }
    if not (strengths and strengths.applied):
        return ItemBiases(strengths, columns)
    by_item = for_newcomers = None
    if strengths.layer:
        by_item = strengths.popularity * biases.popularity(counts)
        by_item += strengths.trend * columns.get("trend", 0)
    if strengths.newcomers:
        for_newcomers = score_for_newcomers(prepared, group, strengths.newcomers.half_life)
    return ItemBiases(strengths, columns, by_item, for_newcomers)
