"""Paired comparisons across participants."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Paired(NamedTuple):
    n: int
    mean_difference: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    t: float = np.nan
    p: float = np.nan
    p_wilcoxon: float = np.nan


def paired(method: np.ndarray, baseline: np.ndarray) -> Paired:
    """Two-sided tests and a 95% interval of method - baseline, over the complete pairs."""
    difference = method - baseline
    difference = difference[np.isfinite(difference)]
    n = len(difference)
    if n < 2:
        return Paired(n, *difference)
    wilcoxon = stats.wilcoxon(difference).pvalue if difference.any() else np.nan
    if np.ptp(difference) < 1e-12:  # With no spread, t is undefined.
        return Paired(n, difference.mean(), p_wilcoxon=wilcoxon)
    test = stats.ttest_1samp(difference, 0)
    low, high = test.confidence_interval()
    return Paired(n, difference.mean(), low, high, test.statistic, test.pvalue, wilcoxon)


def fdr(p: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg adjusted p-values. NaN stays NaN, and is not counted as a test."""
    adjusted, tested = np.full(len(p), np.nan), np.isfinite(p)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(p[tested])
    return adjusted


def outliers(values: np.ndarray, least: float = 0) -> np.ndarray:
    """Which of (n,) values have a modified z-score beyond 3.5, and lie over `least` off the median.

    A few values can agree closely by chance, hence `least`. Fewer than five are too few to tell.
    """
    if np.isfinite(values).sum() < 5:
        return np.zeros(len(values), bool)
    deviation = np.abs(values - np.nanmedian(values))
    # Where most values are equal, the median deviation is 0 and the mean deviation stands in.
    spread = np.nanmedian(deviation) / 0.6745 or np.nanmean(deviation) * 1.2533
    return deviation > max(3.5 * spread, least)
