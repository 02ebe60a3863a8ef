"""Intervals and tests over repeated runs. None stands for too few runs to say."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats


def estimate_interval(values: Sequence[float]) -> float | None:
    """Half the width of the 95% interval of the mean."""
    if len(values) < 2:
        return None
    return float(stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / len(values) ** 0.5)


def compute_paired_p(values: Sequence[float], baseline: Sequence[float]) -> float | None:
    """Two-tailed, for runs that share their seeds."""
    with warnings.catch_warnings(action="ignore"):
        return _keep_finite(stats.ttest_rel(values, baseline).pvalue)


def compute_greater_p(values: Sequence[float], competitor: Sequence[float]) -> float | None:
    """One-tailed, for independent runs, as in the paper."""
    with warnings.catch_warnings(action="ignore"):
        return _keep_finite(
            stats.ttest_ind(values, competitor, equal_var=False, alternative="greater").pvalue
        )


def _keep_finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
