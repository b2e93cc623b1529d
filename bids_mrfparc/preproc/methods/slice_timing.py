"""Slice-timing correction."""

import numpy as np
from scipy.interpolate import make_interp_spline


def reference_time(slice_times: np.ndarray) -> float:
    """The middle of the acquisition, as in fMRIPrep."""
    return float(slice_times.min() + slice_times.max()) / 2


def align_slices(series: np.ndarray, slice_times: np.ndarray, axis: int, tr: float) -> None:
    """Make every slice of (time, x, y, z) as it was at the `reference_time`, in place, by splines.

    `axis` counts the three spatial axes from 0. The ends are held, not extrapolated.
    """
    volumes = np.arange(len(series))
    for values, time in zip(np.moveaxis(series, axis + 1, 0), slice_times, strict=True):
        wanted = np.clip(volumes + (reference_time(slice_times) - time) / tr, 0, volumes[-1])
        values[...] = make_interp_spline(volumes, values, k=min(3, len(series) - 1))(wanted)
