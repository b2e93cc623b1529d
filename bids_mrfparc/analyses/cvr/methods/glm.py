"""The general linear model that Vincent 2013 compares with (section 5)."""

from typing import NamedTuple

import numpy as np

from .design import BASELINE, PERFUSION, Design, without_drift

_NODES_AT_ONCE = 5000


class Estimate(NamedTuple):
    """What either method says of each node."""

    levels: np.ndarray  # (nodes, 3)
    sd: np.ndarray  # (nodes, 3)
    covariance: np.ndarray  # (nodes,) of the perfusion response with the baseline
    signal: np.ndarray  # (nodes,) the mean of control and label without the response
    r_squared: np.ndarray  # (nodes,) the share of the variance, after drift, that is explained


def fit_glm(series: np.ndarray, design: Design) -> Estimate:
    """Regresses (nodes, scans) series on perfusion, canonical BOLD, their product and drift."""
    canonical = design.canonical()
    regressors, drift = design.regressors(canonical, canonical), design.drift()
    parts = np.array_split(series, len(series) // _NODES_AT_ONCE + 1)
    fits = [_least_squares(part, regressors, drift) for part in parts]
    return Estimate(*map(np.concatenate, zip(*fits, strict=True)))


def _least_squares(series: np.ndarray, regressors: np.ndarray, drift: np.ndarray) -> Estimate:
    x = without_drift(regressors.T, drift)
    inverse = np.linalg.inv(x @ x.T)
    levels = series @ (inverse @ x).T
    signal, residual, total = goodness(series, levels, regressors, drift)
    noise = residual / (len(regressors) - len(x) - drift.shape[1])
    sd = np.sqrt(np.outer(noise, inverse.diagonal()))
    return Estimate(levels, sd, noise * inverse[PERFUSION, BASELINE], signal, 1 - residual / total)


def goodness(
    series: np.ndarray, levels: np.ndarray, regressors: np.ndarray, drift: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's signal without the response, and its sums of squares after and before the fit.

    The drift counts in neither sum.
    """
    y, x = without_drift(series, drift), without_drift(regressors.T, drift)
    total = np.vecdot(y, y)
    y -= levels @ x
    signal = series.mean(axis=1, dtype=float) - levels @ regressors.mean(axis=0)
    return signal, np.vecdot(y, y), total
