"""The interaction record, and the splits of a log as masks over it. It needs NumPy alone."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
