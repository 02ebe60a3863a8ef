"""The paper in NumPy. Of the rest of the package, it knows only the interaction record.

A click needs exposure and relevance, P(click) = θ·γ. Every method trains on triples of a user
u, a clicked item i and an item j drawn evenly from the catalogue.
"""

import numpy as np
from numpy.typing import NDArray

from upl_dist._data import Array as Array

Floats = NDArray[np.floating]
