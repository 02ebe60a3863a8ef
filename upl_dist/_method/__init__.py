"""The paper in NumPy. Nothing here imports the rest of the package.

A click needs exposure and relevance, P(click) = θ·γ. Every method trains on triples of a user
u, a clicked item i and an item j drawn evenly from the catalogue.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating]
