"""How strongly each cell follows CO2, or at rest the whole brain's signal, at its own delay.

The challenge is a lagged GLM (Moia 2020). The resting measure is that of Liu 2017.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import diags_array
from scipy.special import softmax

from bids_mrfparc.methods.cells import Cells, CellSeries, join_cells, on_cells
from bids_mrfparc.methods.delays import (
    LAGS,
    SIGNIFICANT,
    STEP,
    Delays,
    delayed,
    evidence,
    find_peaks,
    nearest_lag,
    slice_ramp,
    territory_shifts,
    within_territories,
    without_ramp,
)
from bids_mrfparc.methods.denoise import bridge
from bids_mrfparc.methods.signals import (
    effective_length,
    lengths,
    normalised,
    span_of,
    sum_by_label,
    without,
)

from .stimulus import N_BRISK, Stimulus, response_shapes

POOL_MM = 12.0
# Around the brain's own delay. Earlier lags would take steal for a response, half a cycle away.
CHALLENGE_LAGS = np.arange(-6, 15 + STEP, STEP)
# Of the whole brain behind the stimulus. A trace comes late itself, through its sampling line.
_BRAIN_LAGS = np.arange(-20, 25 + STEP, STEP)
# With a weaker response, the networks' own signals pass for late territories.
LEAST_TIMED_FIT = 0.6
# Unresponsive tissue has under WEAK of the usual response, and surely under HALF of it.
WEAK, HALF = 1 / 3, 1 / 2
LEAST_ML, LEAST_ML_AT_REST = 5.0, 12.0
_ONE_SIDED_95 = 1.645
_SLOWEST_AT_REST_HZ = 0.01
_SECONDS_PER_DRIFT_TERM = 300


@dataclass(frozen=True)
class Scan:
    """A run, and what its model needs."""

    signal: CellSeries
    times: np.ndarray  # (volumes,) in seconds
    keep: np.ndarray
    nuisance: np.ndarray  # (volumes, n)


@dataclass(frozen=True)
class Reactivity:
    """One value for each cell."""

    cells: Cells
    amplitude: np.ndarray  # in % for each unit of the regressor, if `in_percent`
    usual: float  # the median amplitude in the cortex of the stronger hemisphere
    measured: np.ndarray  # where the noise would let a missing response show
    unresponsive: np.ndarray
    in_percent: bool


def fit_challenge(
    scans: list[Scan], stimuli: list[Stimulus], slice_span: float = 0.0
) -> tuple[Delays, Reactivity]:
    """The delay of each cell's response, and its size there. Steal keeps its negative sign."""
    cells = join_cells([scan.signal.cells for scan in scans])
    in_percent = all(_has_baseline(scan.signal) for scan in scans)
    noises = [_noise(scan, _polynomial_drift(scan.times)) for scan in scans]
    parts = [_clean(*pair, cells, in_percent) for pair in zip(scans, noises, strict=True)]
    model = np.hstack(
        [_best_model(*run, cells) for run in zip(parts, scans, stimuli, noises, strict=True)]
    )
    series, shapes = np.hstack(parts), normalised(model)

    pooling, standard = cells.pooling(POOL_MM), normalised(series)
    lag = _signed_peaks(normalised(pooling @ standard) @ shapes.T)[0]
    pooled = normalised(within_territories(pooling, lag) @ standard)
    lag, fit = _signed_peaks(pooled @ shapes.T)
    dof = _independent_points(pooled, shapes[nearest_lag(lag, CHALLENGE_LAGS)], cells)
    responds = evidence(abs(fit), dof) > SIGNIFICANT
    valid = responds & (lag > CHALLENGE_LAGS[0]) & (lag < CHALLENGE_LAGS[-1])
    trusted = cells.cortex & valid & (fit > 0)
    ramp = slice_ramp(lag, trusted, cells, slice_span)
    seconds = without_ramp(lag, ramp, trusted, cells)
    delays = Delays(
        cells, seconds, fit, valid, territory_shifts(seconds, valid, valid, cells), ramp
    )
    if delays.typical_fit < LEAST_TIMED_FIT:
        delays = replace(delays, shift=np.zeros_like(delays.shift))

    # The best of many lags would find a response in noise.
    used = nearest_lag(np.where(responds, lag, lag - seconds), CHALLENGE_LAGS)
    return delays, _reactivity(series, model[used], cells, in_percent, at_rest=False)


def fit_rest(scans: list[Scan], delays: Delays) -> Reactivity:
    """Each cell's share of the cortex's mean signal, at its own delay.

    This varies much in health, so tissue is unresponsive only if it is also far below its mirror
    image.
    """
    cells, in_percent = delays.cells, all(_has_baseline(scan.signal) for scan in scans)
    used = nearest_lag(np.where(delays.valid, delays.seconds, delays.shift), LAGS)
    groups = np.where(cells.cortex & delays.valid, used, -1)
    parts, models = [], []
    for scan in scans:
        tr, noise = scan.times[1] - scan.times[0], _noise(scan, _cosine_drift(scan.times))
        parts.append(_clean(scan, noise, cells, in_percent))
        sums = bridge(sum_by_label(parts[-1], groups, len(LAGS)), scan.keep)
        mean = delayed(sums, -LAGS, tr).sum(axis=0) / (groups >= 0).sum()
        copies = delayed(np.tile(mean, (len(LAGS), 1)), LAGS, tr)
        models.append(without(copies[:, scan.keep], noise).astype(np.float32))
    return _reactivity(np.hstack(parts), np.hstack(models)[used], cells, in_percent, at_rest=True)


def _reactivity(
    series: np.ndarray, model: np.ndarray, cells: Cells, in_percent: bool, at_rest: bool
) -> Reactivity:
    """`series` and `model` are (cells, time): each cell has its own regressor."""
    # A cell that one run lacks must not be diluted by it.
    power = np.maximum(np.vecdot(model, model * (series != 0)), 1e-20)
    amplitude = np.vecdot(series, model) / power
    weights = cells.pooling(POOL_MM) @ diags_array(cells.cortex | cells.in_lesion, dtype=np.float32)
    weights = diags_array(1 / np.maximum(weights.sum(axis=1), 1e-9)) @ weights
    residual = weights @ (series - amplitude[:, None] * model)
    error = lengths(residual) / np.sqrt(power * _independent_points(residual, model, cells))
    pooled = weights @ amplitude

    sides = [
        side for side in (cells.cortex & cells.right, cells.cortex & ~cells.right) if side.any()
    ]
    usual = max((float(np.median(amplitude[side])) for side in sides), default=0.0)
    measured = (cells.cortex | cells.in_lesion) & (_ONE_SIDED_95 * error < HALF * usual)
    weak = measured & (pooled < WEAK * usual)
    if at_rest:
        weak &= cells.cortex & (pooled < WEAK * cells.mirrored(pooled))
    sure = pooled + _ONE_SIDED_95 * error < HALF * usual
    unresponsive = cells.grown(sure, weak, LEAST_ML_AT_REST if at_rest else LEAST_ML)
    return Reactivity(cells, amplitude, usual, measured, unresponsive, in_percent)


def _best_model(
    series: np.ndarray, scan: Scan, stimulus: Stimulus, noise: np.ndarray, cells: Cells
) -> np.ndarray:
    """(lags, kept volumes): the response of the cortex, at each lag.

    The size depends on the shape, and several shapes fit almost alike. So they are averaged by
    their evidence, and a slow one counts only if it fits clearly better than the brisk ones.
    """
    standard, times = normalised(series[cells.cortex]), scan.times[scan.keep]

    def copies(shape: np.ndarray, lags: np.ndarray) -> np.ndarray:
        later = np.interp(times - lags[:, None], stimulus.times, shape)
        return without(later, noise).astype(np.float32)

    shapes = response_shapes(stimulus)
    trials = np.array([normalised(copies(shape, _BRAIN_LAGS)) for shape in shapes])
    # A late territory would make the mean look slow, so only the cells that are on time count.
    brain_lag = _BRAIN_LAGS[np.argmax(trials[0] @ standard.sum(axis=0))]
    lag = _signed_peaks(standard @ normalised(copies(shapes[0], brain_lag + CHALLENGE_LAGS)).T)[0]
    mean = normalised(
        standard[abs(lag - np.quantile(lag, 0.4, method="nearest")) < 1.5].sum(axis=0)
    )
    r = trials @ mean
    best = trials[np.unravel_index(r.argmax(), r.shape)][None]
    dof = min(effective_length(without(mean[None], best.T), best), len(mean))
    slow = np.arange(len(shapes)) >= N_BRISK
    penalty = (SIGNIFICANT + np.log(slow.sum())) * slow
    weights = softmax(evidence(r.max(axis=1), dof) - penalty).astype(np.float32)
    fitted = zip(shapes, _BRAIN_LAGS[r.argmax(axis=1)], strict=True)
    return np.tensordot(weights, [copies(shape, at + CHALLENGE_LAGS) for shape, at in fitted], 1)


def _signed_peaks(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lag and the correlation of each peak or trough.

    In a periodic design, steal looks like a response half a cycle late. A near tie goes to the
    smaller delay, and then to the response.
    """
    weighted = curves * (1 - 0.01 * abs(CHALLENGE_LAGS))
    sign = np.where(weighted.max(axis=1) >= -0.95 * weighted.min(axis=1), 1, -1)
    lag, height = find_peaks(curves * sign[:, None], CHALLENGE_LAGS)
    return lag, height * sign


def _independent_points(series: np.ndarray, model: np.ndarray, cells: Cells) -> float:
    """Of the noise in the cortex, at the frequencies of the model."""
    sample = np.flatnonzero(cells.cortex)[:: cells.cortex.sum() // 500 + 1]
    own, shapes = series[sample], normalised(model[sample])
    residual = own - np.vecdot(own, shapes)[:, None] * shapes
    return min(effective_length(residual, shapes), series.shape[1])


def _has_baseline(run: CellSeries) -> bool:
    """Some pipelines remove each node's mean, and a percentage then has no meaning."""
    sample = slice(None, None, len(run.baseline) // 500 + 1)
    return bool(np.median(run.baseline[sample]) > 5 * np.median(run.series[sample].std(axis=1)))


def _clean(scan: Scan, noise: np.ndarray, cells: Cells, in_percent: bool) -> np.ndarray:
    series, baseline = scan.signal.series[:, scan.keep], scan.signal.baseline
    if in_percent:
        series *= np.divide(100, baseline, np.zeros_like(baseline), where=baseline > 0)[:, None]
    return on_cells(without(series, noise), scan.signal.cells, cells)


def _noise(scan: Scan, drift: np.ndarray) -> np.ndarray:
    """Orthonormal (kept volumes, n) columns."""
    return span_of(np.hstack([scan.nuisance, drift])[scan.keep].T)


def _polynomial_drift(times: np.ndarray) -> np.ndarray:
    """Blocks of gas last minutes, so a high-pass filter would remove them."""
    degree = 1 + int(np.ptp(times) // _SECONDS_PER_DRIFT_TERM)
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, len(times)), degree)


def _cosine_drift(times: np.ndarray) -> np.ndarray:
    orders = np.arange(1 + int(2 * np.ptp(times) * _SLOWEST_AT_REST_HZ))
    return np.cos(np.pi * np.outer(np.arange(len(times)) + 0.5, orders) / len(times))
