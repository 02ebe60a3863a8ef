"""How the learning rate decays, which epoch is kept, and when training ends.

The learning rate is multiplied by e^-c, where the exponent c grows by some pace over each epoch.
"""

import math
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from upl_dist._store.summaries import Epoch, list_scores

LEAST_DECAY = 2.0  # What c should have reached by the last epoch, however few are allowed.
_FULLY_DECAYED = math.log(9)  # Steps a ninth of their first size change next to nothing.
_CLEAR_GAIN, _SLOWED = 0.01, 1 / 3
_LEAST_GAIN = 0.001
_NOISE = 0.005  # Of a validation score, from one epoch to the next.


@dataclass
class Schedule:
    epochs: int
    """The most."""
    patience: int = 0
    """With 0, it trains for all of them."""
    pace: float = 0
    adapts: bool = False
    """Whether it takes a third of the pace while the score improves by over 1% an epoch."""
    history: list[Epoch] = field(default_factory=list)
    """The finished epochs."""
    incomparable: int = 0
    """So many of the first have scores that later ones cannot be judged by."""

    def compute_exponent(self, epochs: float) -> float:
        """c, so far into training."""
        paces = self._list_paces()
        paces += paces[-1:] * math.ceil(epochs)
        return float(np.interp(epochs, range(len(paces) + 1), [0, *accumulate(paces)]))

    def is_worth_keeping(self, score: float | None) -> bool:
        """Whether the epoch that has just ended takes the place of the best so far."""
        scores = self._comparable_scores
        return score is None or not scores or _exceeds(score, max(scores), min(self._margin, 0))

    @property
    def is_finished(self) -> bool:
        done = len(self.history)
        if done >= self.epochs:
            return True
        is_decayed = self.compute_exponent(done) >= _FULLY_DECAYED
        return bool(self.patience) and (is_decayed or self._has_stalled)

    @property
    def _comparable_scores(self) -> list[float]:
        return list_scores(self.history[self.incomparable :])

    @property
    def _margin(self) -> float:
        """What an epoch must gain. A decay gains recall that the score is too coarse to show."""
        return -_NOISE if self.pace else _LEAST_GAIN

    @property
    def _has_stalled(self) -> bool:
        scores = self._comparable_scores
        before, latest = scores[: -self.patience], scores[-self.patience :]
        if not before or _exceeds(max(latest), max(before), self._margin):
            return False
        # The loss falls faster and faster once tastes set in, well before the score shows it.
        drops = -np.diff([epoch.loss for epoch in self.history[-3:]])
        return not (len(drops) == 2 and drops[1] > drops[0] > 0)

    def _list_paces(self) -> list[float]:
        """Of each epoch, up to the one under way."""
        if not self.adapts:
            return [self.pace]
        scores = [0.0, *list_scores(self.history)]
        gains = [_exceeds(now, before, _CLEAR_GAIN) for before, now in pairwise(scores)]
        paces: list[float] = []
        for done, is_gaining in enumerate(accumulate([True, *gains], min)):
            needed = (LEAST_DECAY - sum(paces)) / max(1, self.epochs - done)
            paces.append(max(self.pace * (_SLOWED if is_gaining else 1), needed))
        return paces


def _exceeds(score: float, other: float, margin: float) -> bool:
    return score > other + margin * abs(other)
