"""Intervals and tests over repeated runs. None stands for too few runs to say."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats


def interval(values: Sequence[float]) -> float | None:
    """Half the width of the 95% interval of the mean."""
    if len(values) < 2:
        return None
    return float(stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / len(values) ** 0.5)


def paired_p(values: Sequence[float], baseline: Sequence[float]) -> float | None:
    """Two-tailed, for runs that share their seeds."""
    with warnings.catch_warnings(action="ignore"):
        return _finite(stats.ttest_rel(values, baseline).pvalue)


def greater_p(values: Sequence[float], rival: Sequence[float]) -> float | None:
    """One-tailed, for independent runs, as in the paper."""
    with warnings.catch_warnings(action="ignore"):
        return _finite(
            stats.ttest_ind(values, rival, equal_var=False, alternative="greater").pvalue
        )


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
