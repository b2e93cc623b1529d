"""Times late territories again, with the networks' own signals discounted.

A network leads or trails the whole brain's signal by up to a second or two, in health too. The
cortex that is on time shows which signals those are.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import dct, idct

from .cells import on_cells
from .delays import (
    BRAIN_HEIGHT_MM,
    LAGS,
    POOL_MM,
    Delays,
    delayed,
    find_peaks,
    reference_copies,
    within_territories,
)
from .signals import normalised, without
from .spectra import Spectra

# The most, in seconds, by which a delay may change.
_REACH = 2.0
# A signal with this many times the mean power has its weight halved.
_STRONG = 2.0


def retimed(delays: Delays, runs: list[Spectra]) -> Delays:
    """`delays`, which these runs gave, with better values inside their territories."""
    cells, inside = delays.cells, delays.valid & (delays.shift != 0)
    if not inside.any():
        return delays
    pooling, trusted = cells.pooling(POOL_MM), cells.cortex & delays.valid
    on_time = trusted & (pooling @ (delays.shift != 0) == 0)
    if not on_time.any():
        return delays
    height = cells.coords[:, 2] - cells.coords[trusted, 2].mean()
    lag = delays.seconds + delays.slice_ramp * height / BRAIN_HEIGHT_MM

    near = abs(LAGS) <= _REACH
    curves = np.zeros((inside.sum(), near.sum()))
    for run in runs:
        reference = reference_copies(run, cells, lag, trusted)[near]
        weights = _discounting(pooling[on_time] @ on_cells(run.terms, run.cells, cells))
        terms = _advanced(on_cells(run.with_motion, run.cells, cells)[inside], lag[inside], run)
        curves += run.dof * normalised(terms @ weights) @ normalised(reference @ weights).T

    alike = within_territories(pooling, delays.seconds)[inside][:, inside]
    seconds = delays.seconds.copy()
    seconds[inside] = alike @ seconds[inside] / alike.sum(axis=1)
    seconds[inside] += find_peaks(alike @ curves, LAGS[near])[0]
    return replace(delays, seconds=seconds, shift=np.where(inside, seconds, delays.shift))


def _discounting(on_time: np.ndarray) -> np.ndarray:
    """(terms, terms) weights that quiet what the (cells, terms) share, apart from their mean."""
    on_time = normalised(on_time)
    own = without(on_time, normalised(on_time.mean(axis=0))[:, None])
    power, directions = np.linalg.eigh(own.T @ own)
    return directions / np.sqrt(1 + power.clip(0) / max(_STRONG * power.mean(), 1e-20))


def _advanced(terms: np.ndarray, seconds: np.ndarray, run: Spectra) -> np.ndarray:
    """The (cells, terms) earlier by their seconds, and then free of the task and of motion."""
    whole = np.zeros((len(terms), len(run.passes)), np.float32)
    whole[:, run.passes] = terms
    earlier = delayed(idct(whole, norm="ortho"), -seconds, run.tr)
    return without(dct(earlier, norm="ortho")[:, run.passes], run.noise)
