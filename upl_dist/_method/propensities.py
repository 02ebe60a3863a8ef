"""θ, the chance that an item was shown, guessed from its clicks."""

import numpy as np
from numpy.typing import ArrayLike

from upl_dist._method import Floats

# The most clicked item has θ^noclick = 0, and MF-DU divides by it.
NOCLICK_FLOOR = 0.01


def popularity_propensity(counts: ArrayLike, exponent: float = 0.5) -> Floats:
    """θ_i = (n_i / max n) ^ exponent."""
    return (np.asarray(counts, float) / np.max(counts)) ** exponent


def noclick_propensity(counts: ArrayLike, exponent: float = 0.5) -> Floats:
    """θ_i^noclick = (1 - n_i / max n) ^ exponent, floored."""
    return np.maximum((1 - popularity_propensity(counts, 1)) ** exponent, NOCLICK_FLOOR)
