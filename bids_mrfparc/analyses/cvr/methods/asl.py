"""The design of an ASL run under CO2, and the paper's GLM (Vincent 2013, sections 2 and 5)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_mrfparc.methods.glm import Events, responses

STEP_SECONDS = 2.0
RESPONSE_SECONDS = 60.0
# A response shape is 0 at both ends, which are left out.
LAGS = np.arange(STEP_SECONDS, RESPONSE_SECONDS, STEP_SECONDS)
# The columns of every array of levels: the paper's a, c and alpha.
BOLD, PERFUSION, BASELINE = range(3)

_SECONDS_PER_DRIFT_TERM = 300
_MAX_DRIFT_ORDER = 5


@dataclass(frozen=True)
class Design:
    times: np.ndarray  # (scans,) in seconds. Scans may be missing.
    w: np.ndarray  # (scans,), 1/2 for control and -1/2 for label
    blocks: np.ndarray  # (n, 2) start and end of the CO2 blocks, which do not overlap

    def stimulus(self, lags: np.ndarray = LAGS) -> np.ndarray:
        """X, (scans, lags): the share of the step around each lag before each scan that had CO2."""
        centres = (self.times[:, None] - lags)[..., None]
        start, end = self.blocks.T
        shared = np.minimum(centres + STEP_SECONDS / 2, end) - np.maximum(
            centres - STEP_SECONDS / 2, start
        )
        return np.maximum(shared, 0).sum(axis=2) / STEP_SECONDS

    @property
    def drift_order(self) -> int:
        return min(1 + int(np.ptp(self.times) // _SECONDS_PER_DRIFT_TERM), _MAX_DRIFT_ORDER)

    def drift(self) -> np.ndarray:
        """P, (scans, order + 1): orthonormal polynomials, the constant among them."""
        position = 2 * (self.times - self.times[0]) / np.ptp(self.times) - 1
        return np.linalg.qr(np.polynomial.legendre.legvander(position, self.drift_order))[0]

    def canonical(self, delay: float = 0.0) -> np.ndarray:
        """(scans,) the blocks convolved with SPM's response, whose plateau is 1."""
        start, end = self.blocks.T
        seconds = np.arange(0, self.times[-1] + 2)  # Nilearn wants even steps.
        events = Events(start + delay, end - start, ("co2",) * len(start))
        return np.interp(self.times, seconds, responses(events, seconds)[:, 0])

    def regressors(self, bold: np.ndarray, perfusion: np.ndarray) -> np.ndarray:
        """(scans, 3) what each level multiplies, given the time courses of the two responses."""
        return np.column_stack([bold, self.w * perfusion, self.w])


class Estimate(NamedTuple):
    """What either method says of each node."""

    levels: np.ndarray  # (nodes, 3)
    sd: np.ndarray  # (nodes, 3)
    covariance: np.ndarray  # (nodes,) of the perfusion response with the baseline
    signal: np.ndarray  # (nodes,) the mean of control and label without the response
    r_squared: (
        np.ndarray
    )  # (nodes,) the share of the variance, after drift, that the levels explain


def slow_response(peak_seconds: float) -> np.ndarray:
    """A gamma-shaped response at LAGS, whose plateau is 1."""
    shape = LAGS**2 * np.exp(-2 * LAGS / peak_seconds)
    return shape / shape.sum()


def without_drift(series: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """(..., scans) less its least-squares drift."""
    return series - (series @ drift) @ drift.T


def least_squares(series: np.ndarray, regressors: np.ndarray, drift: np.ndarray) -> Estimate:
    """Ordinary least squares of (nodes, scans) series on the three regressors and the drift."""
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
    """Each node's signal without the response, and its sums of squares after and before the fit, drift aside."""
    y, x = without_drift(series, drift), without_drift(regressors.T, drift)
    total = np.vecdot(y, y)
    y -= levels @ x
    return (
        series.mean(axis=1, dtype=float) - levels @ regressors.mean(axis=0),
        np.vecdot(y, y),
        total,
    )


def fit_glm(series: np.ndarray, design: Design) -> Estimate:
    """The paper's baseline: perfusion, canonical BOLD, their product, a constant and polynomial drift."""
    canonical = design.canonical()
    regressors, drift = design.regressors(canonical, canonical), design.drift()
    parts = [
        least_squares(part, regressors, drift)
        for part in np.array_split(series, len(series) // 5000 + 1)
    ]
    return Estimate(*map(np.concatenate, zip(*parts, strict=True)))
