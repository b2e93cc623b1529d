"""A run's slow signals, made ready to be timed."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from .cells import Cells, CellSeries
from .denoise import bridge, passband
from .signals import blocks, lengths, normalised, span_of, without

BAND = 0.01, 0.15
_SAMPLED_CELLS = 1000


@dataclass(frozen=True)
class Spectra:
    """A run's cells as the whitened terms of a cosine transform."""

    cells: Cells
    terms: np.ndarray  # (cells, terms), free of the task and of motion, of length 1
    with_motion: np.ndarray  # the same, with motion left in
    noise: np.ndarray  # (terms, n) orthonormal columns that span the task and motion
    passes: np.ndarray  # (volumes,) which terms of the whole transform these are
    tr: float
    dof: float


def whitened_spectra(
    run: CellSeries, keep: np.ndarray, motion: np.ndarray, task: np.ndarray, tr: float
) -> Spectra:
    """The terms within BAND. `motion` and `task` are (volumes, n), and `tr` is in seconds.

    Tissue signals are not regressed: they hold the very signal that is timed. Whitening sharpens
    the peak of a correlation. It also quiets the slowest waves, which take seconds to cross a
    healthy cortex (Raut 2021).
    """
    span = keep[keep.argmax() : len(keep) - keep[::-1].argmax()]
    trend = normalised(np.linspace(-1, 1, len(span), dtype=np.float32))

    def transform(series: np.ndarray) -> np.ndarray:
        bridged = bridge(series[:, keep], span)
        bridged -= bridged.mean(axis=1, keepdims=True)
        return dct(without(bridged, trend[:, None]), norm="ortho")

    # Healthy tissue alone sets the filter, so that the lesion's signal cannot move other delays.
    healthy = np.flatnonzero(~run.cells.in_lesion)
    sample = normalised(transform(run.series[healthy[:: len(healthy) // _SAMPLED_CELLS + 1]]))
    passes = passband(len(span), tr, BAND) & ~_only_leakage(sample)
    log_power = np.log((sample[:, passes] ** 2).sum(axis=0) + 1e-12)
    gain = np.exp(-gaussian_filter1d(log_power, max(passes.sum() / 30, 1)) / 2)

    def whitened(series: np.ndarray) -> np.ndarray:
        return transform(series)[:, passes] * gain

    def basis(columns: np.ndarray) -> np.ndarray:
        varying = columns[:, np.ptp(columns[keep], axis=0) > 0]
        return span_of(whitened(varying.T))

    terms = np.vstack([whitened(run.series[rows]) for rows in blocks(*run.series.shape)])
    noise = basis(np.hstack([task, motion]))
    clean, with_motion = without(terms, noise), without(terms, basis(task))
    length = np.maximum(lengths(clean), 1e-20)[:, None]
    dof = max(passes.sum() * span.mean() - noise.shape[1], 1)
    return Spectra(run.cells, clean / length, with_motion / length, noise, passes, tr, dof)


def _only_leakage(terms: np.ndarray) -> np.ndarray:
    """Which of the (cells, terms) an earlier filter has emptied. Whitening must not amplify them.

    They hold only what leaks from the run's two ends, which is the same in every second term.
    """
    patterns = normalised(terms.T)
    alike = np.pad(np.vecdot(patterns[2:], patterns[:-2]), 1, mode="edge")
    power = gaussian_filter1d((terms**2).sum(axis=0), 1)
    return (maximum_filter1d(alike, 3) > 0.8) & (power < 0.03 * power.max())
