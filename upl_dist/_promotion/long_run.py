"""Checks against many earlier nights, for a decline that is too slow to show in one."""

from collections.abc import Iterator, Sequence

import numpy as np

from upl_dist._config.schema import PromotionSettings
from upl_dist._promotion.check import Check, check_least, skip_check
from upl_dist._store.pointer import Night

_FEWEST_NIGHTS, _MOST_NIGHTS = 3, 30


def check_long_run(
    tonight: Night, best_recall: float | None, nights: Sequence[Night], limits: PromotionSettings
) -> Iterator[Check]:
    """`best_recall` is the upper end of tonight's interval, so that only a clear loss fails."""
    nights = nights[-_MOST_NIGHTS:]
    if len(nights) < _FEWEST_NIGHTS:
        yield skip_check("long run", "min_long_run_ratio", "too few runs have been promoted")
        return
    for name, setting, figure, what in (
        ("size", "min_long_run_ratio", "clicks", "clicks"),
        ("coverage", "min_coverage_ratio", "items_listed", "items in some list"),
    ):
        now, usual = getattr(tonight, figure), _find_standard([getattr(n, figure) for n in nights])
        finding = f"{now:,} {what}, against {usual:,.0f} on the better recent nights"
        yield check_least(f"{name} in the long run", limits, setting, now / max(1, usual), finding)
    yield _check_recall(tonight, best_recall, nights, limits)


def _check_recall(
    tonight: Night, best_recall: float | None, nights: Sequence[Night], limits: PromotionSettings
) -> Check:
    """A season moves recall, or its lead over the baselines. A worse model moves both."""
    name, setting = "recall in the long run", "min_long_run_ratio"
    pairs = [(n.recall, n.baseline_recall) for n in nights if n.recall and n.baseline_recall]
    if best_recall is None or not tonight.baseline_recall or len(pairs) < _FEWEST_NIGHTS:
        return skip_check(name, setting, "too few clicks were held out")
    recall = _find_standard([ours for ours, _ in pairs])
    lead = _find_standard([ours / theirs for ours, theirs in pairs])
    best_lead = best_recall / tonight.baseline_recall
    finding = (
        f"recall is at most {best_recall:.4f} and {best_lead:.2f} times the best baseline's, "
        f"against {recall:.4f} and {lead:.2f} on the better recent nights"
    )
    return check_least(name, limits, setting, max(best_recall / recall, best_lead / lead), finding)


def _find_standard(figures: Sequence[float]) -> float:
    """The upper quartile. The median would sink with a decline, and the best night was lucky."""
    return float(np.quantile(figures, 0.75))
