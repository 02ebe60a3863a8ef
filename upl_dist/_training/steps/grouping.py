"""Fills groups in C++ where the fused op compiles. NumPy alone would leave a GPU waiting."""

import ctypes
from functools import partial
from typing import Any

import numpy as np

from upl_dist._method import Array
from upl_dist._method.sampling import Pairs
from upl_dist._training.feed.groups import Fill, Groups, fill
from upl_dist._training.feed.negatives import Negatives
from upl_dist._training.steps.compiling import CannotCompile, load_library

# The types of the arrays that upl_fill_groups takes, after its seven sizes.
_KINDS = "qq" + "iiiff" + "iii" + "ifIiiff"


def choose_fastest_fill() -> Fill:
    """Both give the same groups."""
    try:
        function = load_library().upl_fill_groups
    except CannotCompile:
        return fill
    arrays = [np.ctypeslib.ndpointer(kind, flags="C") for kind in _KINDS]
    function.argtypes, function.restype = [*[ctypes.c_int64] * 7, *arrays], None
    return partial(_fill_natively, function)


def _fill_natively(
    function: Any, out: Groups, pairs: Pairs, negatives: Negatives, counts: Array, places: Array
) -> None:
    sizes = len(pairs.u), len(counts), negatives.first_user, *out.i.shape
    drawn, bucket = negatives.items, (negatives.click_starts, negatives.clicks)
    function(*sizes, drawn.shape[1], counts, places, *pairs, drawn, *bucket, *out[:7])
