"""Censoring, filtering and nuisance regression."""

from typing import Protocol

import numpy as np
from scipy.fft import dct, idct
from scipy.linalg import blas, eigh, helmert

from .compiled import kernel
from .signals import blocks, lengths, without

Band = tuple[float, float]

# Below this share of its size before denoising, what is left of a series is rounding error.
_ROUNDING = 1e-5


class Rows(Protocol):
    """(nodes, volumes) series, as an array or as anything that gives some of its rows."""

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


def denoise(
    series: np.ndarray,
    keep: np.ndarray,
    regressors: np.ndarray,
    tr: float,
    band: Band,
    rows: np.ndarray | None = None,
    n_dummy: int = 0,
    overwrite: bool = False,
) -> np.ndarray:
    """(rows, kept volumes): detrended, filtered, free of the (time, n) regressors, of variance 1.

    The regressors take the same path as the data, so the regression cannot put back what the filter
    took out. Censored volumes are never read. A series with nothing left comes out as zeros. `rows`
    picks series, in ascending order. With `overwrite`, the result takes over the memory of float32
    `series`.
    """
    keep = keep[n_dummy:]
    nuisance = _nuisance(regressors[n_dummy:], keep, tr, band).astype(series.dtype)
    rows = np.arange(len(series)) if rows is None else rows
    clean = np.ndarray(
        (len(rows), keep.sum()), np.float32, buffer=series.data if overwrite else None
    )
    for part in blocks(len(rows), len(keep)):
        block, before = _filter(series[rows[part], n_dummy:], keep, tr, band)
        block -= (block @ nuisance.T) @ nuisance
        np.multiply(block, _scales(block, before, keep.sum()), out=clean[part])
    return clean


def denoise_to_scores(
    series: Rows,
    keep: np.ndarray,
    regressors: np.ndarray,
    tr: float,
    band: Band,
    rows: np.ndarray,
    n_dummy: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """What `denoise` gives, as (rows, n) scores times an (n, kept volumes) basis.

    n is about the degrees of freedom that are left, often a third of the volumes. The scores' rows
    are centred, and have the series' lengths and products. So they can stand in for the series
    wherever the order in time does not matter.
    """
    keep = keep[n_dummy:]
    basis = _what_is_left(_nuisance(regressors[n_dummy:], keep, tr, band), keep, tr, band)
    # Denoising is linear, so it is known by what it makes of a spike at each volume.
    kept = np.flatnonzero(keep)
    spikes = (kept[part, None] == np.arange(len(keep)) for part in blocks(len(kept), len(keep)))
    weights = np.vstack(
        [_filter(block.astype(float), keep, tr, band)[0] @ basis.T for block in spikes],
        dtype=np.float32,
    )
    scores = np.empty((len(rows), len(basis)), np.float32)
    for part in blocks(len(rows), len(keep)):
        block = _centred(series[rows[part]], kept + n_dummy)
        found = block @ weights
        np.multiply(found, _scales(found, lengths(block), len(kept)), out=scores[part])
    return scores, basis.astype(np.float32)


def passband(n_volumes: int, tr: float, band: Band) -> np.ndarray:
    """Which terms of the discrete cosine transform the filter keeps."""
    frequency = np.arange(n_volumes) / (2 * n_volumes * tr)
    return (frequency > band[0]) & (frequency <= band[1])


def degrees_of_freedom(keep: np.ndarray, n_regressors: int, tr: float, band: Band) -> int:
    """The terms in the pass band, less the censored share of them, the trend and the regressors."""
    return max(0, int(passband(len(keep), tr, band).sum() * keep.mean()) - 1 - n_regressors)


def compcor(
    series: np.ndarray, keep: np.ndarray, tr: float, high_pass: float, n: int
) -> np.ndarray:
    """(time, n) principal components of noise voxels' series (Behzadi 2007). Overwrites them."""
    noise = denoise(series, keep, np.empty((len(keep), 0)), tr, (high_pass, np.inf), overwrite=True)
    # The smaller of the two Gram matrices gives the same components.
    wide = noise.shape[1] > len(noise)
    tall = noise.T if wide else noise
    gram = np.zeros((tall.shape[1],) * 2, order="F")
    for rows in blocks(*tall.shape):
        gram = blas.dsyrk(1.0, tall[rows].T, 1.0, gram, lower=True, overwrite_c=True)
    least = 1e-9 * gram.trace()
    variance, vectors = eigh(
        gram, overwrite_a=True, subset_by_index=(max(len(gram) - n, 0), len(gram) - 1)
    )
    strongest = vectors[:, variance > least][:, ::-1]
    components = np.zeros((len(keep), strongest.shape[1]))
    components[keep] = tall @ strongest if wide else strongest
    return components


def framewise_displacement(motion: np.ndarray) -> np.ndarray:
    """Power's FD in mm, from (time, 6) translations in mm and rotations in radians."""
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])) @ np.repeat([1.0, 50.0], 3)


def count_unsteady(signal: np.ndarray) -> int:
    """How many leading volumes are bright outliers among the first 50 of a global signal."""
    excess = signal[:50] - np.median(signal[:50])
    return int(np.argmin(0.6745 * excess > 3.5 * np.median(np.abs(excess))))


def bridge(kept_series: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """(n, volumes) from (n, kept volumes), with straight lines across the gaps.

    Filters and shifts need even spacing.
    """
    kept, gaps = np.flatnonzero(keep), np.flatnonzero(~keep)
    position = np.interp(np.arange(len(keep)), kept, np.arange(len(kept)))
    bridged = kept_series.take(position.astype(int), axis=1)
    following = kept_series[:, np.ceil(position[gaps]).astype(int)]
    bridged[:, gaps] += (following - bridged[:, gaps]) * (position[gaps] % 1)
    return bridged


def _filter(
    series: np.ndarray, keep: np.ndarray, tr: float, band: Band
) -> tuple[np.ndarray, np.ndarray]:
    """The centred, band-passed kept volumes, and each series' length before the filter."""
    kept = np.flatnonzero(keep)
    block = series.take(kept, axis=1)
    block -= block.mean(axis=1, keepdims=True)
    before = lengths(block)
    passes = passband(len(keep), tr, band)
    if not passes[1:].all():
        terms = dct(bridge(block, keep), overwrite_x=True)
        terms *= passes
        block = idct(terms, overwrite_x=True).take(kept, axis=1)
        block -= block.mean(axis=1, keepdims=True)
    return block, before


def _nuisance(regressors: np.ndarray, keep: np.ndarray, tr: float, band: Band) -> np.ndarray:
    """Orthonormal rows that span the filtered trend and (time, n) regressors."""
    model = np.vstack([np.arange(len(keep)), regressors.T], dtype=np.float64)
    filtered, before = _filter(model, keep, tr, band)
    _, singular, basis = np.linalg.svd(
        filtered[before > 0] / before[before > 0, None], full_matrices=False
    )
    return basis[singular > _ROUNDING]


def _what_is_left(nuisance: np.ndarray, keep: np.ndarray, tr: float, band: Band) -> np.ndarray:
    """(rank + 1, kept volumes) rows, by which centred scores give any denoised series."""
    terms = np.flatnonzero(passband(len(keep), tr, band))
    phases = np.pi * np.outer(terms, np.flatnonzero(keep) + 0.5) / len(keep)
    waves = np.cos(phases) * (2 / len(keep)) ** 0.5
    waves = without(waves - waves.mean(axis=1, keepdims=True), nuisance.T)
    power, mixtures = np.linalg.eigh(waves @ waves.T)
    left = power > _ROUNDING**2
    orthonormal = (mixtures[:, left] / np.sqrt(power[left])).T @ waves
    # Helmert's rows are orthonormal and centred.
    return helmert(len(orthonormal) + 1).T @ orthonormal


def _scales(denoised: np.ndarray, before: np.ndarray, n_volumes: int) -> np.ndarray:
    """(rows, 1) factors to variance 1. 0 for a row that lost all of its length `before`."""
    after, wanted = lengths(denoised), np.float32(n_volumes**0.5)
    return np.divide(wanted, after, np.zeros_like(after), where=after > _ROUNDING * before)[:, None]


@kernel
def _centred(series: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The series at these volumes, less their means."""
    block = np.empty((len(series), len(volumes)), np.float32)
    for i in range(len(series)):
        row, chosen, total = series[i], block[i], 0.0
        for t in range(len(volumes)):
            chosen[t] = row[np.uintp(volumes[t])]
        for t in range(len(volumes)):
            total += chosen[t]
        mean = np.float32(total / len(volumes))
        for t in range(len(volumes)):
            chosen[t] -= mean
    return block
