"""The learning-rate decay of the sampled softmax, which also decides how long it trains.

The learning rate is multiplied by e^-c, where the exponent c grows by some pace over each epoch.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

FULLY_DECAYED = math.log(9)  # Steps a ninth of their first size change next to nothing.
LEAST_DECAY = 2.0  # What c has reached by the last epoch, however few are allowed.
_CLEAR_GAIN, _SLOWED = 0.01, 1 / 3


class LearningRateDecay:
    def __init__(self, *paces: float) -> None:
        """One for each epoch. The last goes on for good."""
        self._paces = list(paces or [0.0])

    def compute_exponent(self, epochs: float) -> float:
        """c, so far into training."""
        paces = self._paces + self._paces[-1:] * math.ceil(epochs)
        return float(np.interp(epochs, range(len(paces) + 1), [0, *accumulate(paces)]))

    def follow(self, scores: Sequence[float]) -> None:
        """Hear the validation score of every epoch so far."""

    def freeze(self) -> "LearningRateDecay":
        """One that repeats what this has done, whatever the scores."""
        return LearningRateDecay(*self._paces)


class AdaptiveDecay(LearningRateDecay):
    """A third of the pace while the validation score improves by more than 1% an epoch."""

    def __init__(self, pace: float, epochs: int) -> None:
        self._pace, self._epochs = pace, epochs
        self.follow([])

    def follow(self, scores: Sequence[float]) -> None:
        gains = [now > before * (1 + _CLEAR_GAIN) for before, now in pairwise([0.0, *scores])]
        self._paces = []
        for done, gaining in enumerate(accumulate([True, *gains], min)):
            needed = (LEAST_DECAY - sum(self._paces)) / max(1, self._epochs - done)
            self._paces.append(max(self._pace * (_SLOWED if gaining else 1), needed))
