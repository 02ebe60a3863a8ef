"""Finds where the dial should stand, by what each point is expected to cost.

The cost is the share of its hits that a list loses by the fitted model of `bias_fit`. Unlike recall
on held-out clicks, it does not move with the few clicks that happen to lie near the lists' ends.
Those clicks only turn the dial back, where they show that the model expects too little.
"""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from upl_dist._method import Array
from upl_dist._method.bias_fit import Candidates

_K = 20
_LEAST_COST, _MOST_COST = 0.005, 0.03
_SHARE_OF_LEAD = 1 / 4
# On public logs, later clicks show a cost of about 1.5 times the expected one, give or take 2%.
_REAL_OVER_EXPECTED, _SPREAD_OF_COST = 1.5, 0.02
_MOST_CHANGE = 1.15  # In the number of items that are listed, from one night to the next.
_POINTS = [step / 100 for step in range(1, 101)]


class Dial:
    def __init__(self, candidates: Candidates, biases: Array, sharpness: float) -> None:
        """`biases` has each item's in full."""
        self._candidates, self._biases = candidates, biases[candidates.items]
        scores = candidates.bar_absent(sharpness * (candidates.products + self._biases))
        self._chances = softmax(scores, axis=1)
        self._most_hits = self._expect_hits(self._score(0))

    def find_most_debiasing(self) -> float:
        """Where the vectors add little to the biases, it may cost only a part of that.

        The lists then stay ahead of those that are the same for everyone.
        """
        lead = 1 - self._expect_hits(self._biases) / self._most_hits
        cost = float(np.clip(lead * _SHARE_OF_LEAD, _LEAST_COST, _MOST_COST))
        debias = self._find_affordable(cost)
        excess = self._estimate_real_cost(debias, cost) / (_REAL_OVER_EXPECTED * _MOST_COST)
        return self._find_affordable(cost / excess) if excess > 1 else debias

    def _estimate_real_cost(self, debias: float, expected: float) -> float:
        """What held-out clicks show, as far as there are enough of them to be believed."""
        before, after = (
            self._take_listed(self._candidates.clicks, self._score(point)).sum(axis=1)
            for point in (0, debias)
        )
        usual = _REAL_OVER_EXPECTED * expected
        if not before.any():
            return usual
        kept = after.sum() / before.sum()
        error = np.linalg.norm(after - kept * before) / before.sum()
        belief = _SPREAD_OF_COST**2 / (_SPREAD_OF_COST**2 + error**2)
        return float(usual + belief * (1 - kept - usual))

    def hold_items_listed(self, debias: float, earlier: int) -> float:
        """The nearest affordable point at which about as many items are listed as `earlier`."""
        fewest, most = earlier / _MOST_CHANGE, earlier * _MOST_CHANGE
        listed = self.count_items_listed(debias)
        if listed > most:
            return _find_last(lambda point: self.count_items_listed(point) <= most)
        if listed < fewest:
            enough = _find_last(lambda point: self.count_items_listed(point) <= fewest)
            return max(debias, min(enough, self._find_affordable(_MOST_COST)))
        return debias

    def count_items_listed(self, debias: float) -> int:
        listed = self._take_listed(self._candidates.items, self._score(debias))
        return len(np.unique(listed[listed >= 0]))

    def _find_affordable(self, cost: float) -> float:
        least = (1 - cost) * self._most_hits
        return _find_last(lambda point: self._expect_hits(self._score(point)) >= least)

    def _score(self, debias: float) -> Array:
        return np.asarray(self._candidates.products + (1 - debias) * self._biases)

    def _expect_hits(self, scores: Array) -> float:
        return float(self._take_listed(self._chances, scores).sum())

    def _take_listed(self, values: Array, scores: Array) -> Array:
        places = np.argpartition(-self._candidates.bar_absent(scores), _K, axis=1)[:, :_K]
        return np.take_along_axis(values, places, axis=1)


def _find_last(holds: Callable[[float], bool]) -> float:
    """The last point of the dial up to which something holds, or else the first."""
    beyond = bisect_left(_POINTS, True, key=lambda point: not holds(point))
    return _POINTS[max(beyond - 1, 0)]
