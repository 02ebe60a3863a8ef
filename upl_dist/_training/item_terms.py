"""Each item's popularity and trend. Every worker must make the same calls."""

from typing import NamedTuple

import numpy as np

from upl_dist._method import Array, terms
from upl_dist._store.prepared import Prepared
from upl_dist._store.summaries import Terms
from upl_dist._training.cluster.layout import ItemLayout
from upl_dist._training.cluster.team import Team

_FOR_A_DIRECTION = 16_384


def recent_clicks(prepared: Prepared, team: Team, half_life: float) -> Array:
    recent = np.zeros(prepared.n_items)
    with team.together():
        for bucket in range(team.rank, len(prepared.buckets), team.size):
            items, times = prepared.times(bucket)
            np.add.at(recent, items, terms.recency(times, prepared.now, half_life))
    return team.total(recent)


def direction_for(prepared: Prepared, layout: ItemLayout, team: Team) -> Array:
    """The leader's, as processors may differ in the last digit, or in an eigenvector's sign."""
    clicked = np.flatnonzero(prepared.counts)
    vectors = layout.fetch(clicked[:: len(clicked) // _FOR_A_DIRECTION + 1])
    return np.array(team.leader(lambda: terms.spare_direction(vectors).tolist()))


class ItemTerms(NamedTuple):
    """What a model stores of them."""

    terms: Terms | None
    offsets: Array | None
    """Their sum, if it is in the score."""
    columns: dict[str, Array]

    @classmethod
    def of(
        cls, chosen: Terms | None, prepared: Prepared, layout: ItemLayout, team: Team
    ) -> "ItemTerms":
        counts, columns = prepared.counts, {}
        if prepared.period:
            usual = prepared.period.usual_half_life
            recent = columns["recent"] = recent_clicks(prepared, team, usual)
            if chosen and chosen.half_life and chosen.half_life != usual:
                recent = recent_clicks(prepared, team, chosen.half_life)
            columns["trend"] = terms.trend(counts, recent)
        if not (chosen and chosen.applied and (chosen.popularity or chosen.trend)):
            return cls(chosen, None, columns)
        offsets = chosen.popularity * terms.popularity(counts)
        offsets += chosen.trend * columns.get("trend", 0)
        direction = direction_for(prepared, layout, team).tolist()
        return cls(chosen.model_copy(update={"direction": direction}), offsets, columns)

    def with_new(self, items: int) -> "ItemTerms":
        """Followed by those of so many items without clicks."""
        offsets, more = self.offsets, (0, items)
        if offsets is not None and self.terms:
            value = terms.unclicked_offset(self.terms.popularity)
            offsets = np.pad(offsets, more, constant_values=value)
        return ItemTerms(self.terms, offsets, {k: np.pad(v, more) for k, v in self.columns.items()})
