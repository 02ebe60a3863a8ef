"""Checks of the lists that a run would serve to a sample of users."""

from collections.abc import Iterator

import numpy as np

from upl_dist._config.schema import PromotionSettings
from upl_dist._promotion.check import Check, check_least, skip_check
from upl_dist._serving.ids.lookup import find_items
from upl_dist._serving.search.top_k import Cells
from upl_dist._store.arrays import to_numpy
from upl_dist._store.model import StoredModel

# An item has next to no clicks if it has under 10, and under a tenth of what the kth hit has.
_FEW_CLICKS, _SHARE_OF_A_HIT = 10, 0.1
_TIMES_THE_AVERAGE = 5  # In a small catalogue, every item is in many lists.


def count_in_common(model: StoredModel, ours: Cells, current: StoredModel, theirs: Cells) -> int:
    items, places = np.unique(theirs.item, return_inverse=True)
    as_ours = find_items(model, current.items["id"].take(items).to_pylist())[places]
    return int(Cells(theirs.row, as_ours).where(as_ours >= 0).among(ours).sum())


def check_flood(model: StoredModel, lists: Cells, k: int, limits: PromotionSettings) -> Check:
    """Under a trend, only the recent clicks of established accounts bear an item out."""
    if model.calibration and model.calibration.summary.applied:
        return skip_check("flood", "max_flood_share", "a random sample has decided the biases")
    strengths = model.summary.terms
    follows_trend = strengths and strengths.trend and "established" in model.items.column_names
    clicks = to_numpy(model.items["established" if follows_trend else "count"])
    has_few = clicks < min(_FEW_CLICKS, _SHARE_OF_A_HIT * np.sort(clicks)[-k:][0])
    shares = np.bincount(lists.item, minlength=len(clicks)) / max(1, len(np.unique(lists.row)))
    shares *= has_few & (shares > _TIMES_THE_AVERAGE * shares.mean())
    item, finding = int(shares.argmax()), "no item with next to no clicks is in many lists"
    share = float(shares[item])
    if share > limits.max_flood_share:
        kind = "recent clicks of established accounts" if follows_trend else "clicks"
        name = model.items["id"][item].as_py()
        finding = f"the item {name!r} is in {share:.1%} of the lists, on {clicks[item]:.2g} {kind}"
    return Check("flood", "max_flood_share", share, share <= limits.max_flood_share, finding)


def compare_lists(
    model: StoredModel,
    ours: Cells,
    current: StoredModel,
    theirs: Cells,
    k: int,
    limits: PromotionSettings,
) -> Iterator[Check]:
    items, earlier = len(np.unique(ours.item)), len(np.unique(theirs.item))
    finding = f"{items:,} items are in some list, against {earlier:,}"
    yield check_least("coverage", limits, "min_coverage_ratio", items / max(1, earlier), finding)
    stays = count_in_common(model, ours, current, theirs) / max(1, len(theirs.row))
    finding = f"{stays:.1%} of each user's top {k} stays"
    hits_stay = _measure_staying_hits(model, current, k)
    if hits_stay < 1:
        finding += f", and {hits_stay:.0%} of the lately popular items"
    overlap = stays / hits_stay if stays < hits_stay else 1
    yield check_least("overlap of lists", limits, "min_overlap", overlap, finding)


def _measure_staying_hits(model: StoredModel, current: StoredModel, k: int) -> float:
    """Where the hits change by the hour, so must the lists."""
    hits = []
    for one in (model, current):
        if "established" not in one.items.column_names:
            return 1
        best = np.argsort(-to_numpy(one.items["established"]), kind="stable")[:k]
        hits.append(set(one.items["id"].take(best).to_pylist()))
    return len(hits[0] & hits[1]) / len(hits[1])
