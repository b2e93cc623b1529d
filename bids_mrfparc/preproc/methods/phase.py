"""From a measured phase or field to a smooth field that reaches beyond the head."""

import numpy as np
from scipy import ndimage

# Scanners' integers run into the thousands. No head's phase, even unwrapped, comes near this.
_MOST_RADIANS = 100
_NEARLY_A_TURN, _LEAST_WRAPS = 5.0, 3
# For each voxel of a real 3 T brain there were up to 0.001 such steps, and 0.003 to 0.07 in faulty
# copies of its map.
_CLIFF_PERIODS, _MOST_CLIFFS = 0.4, 0.0025
_SMOOTH_MM, _OUTSIDE_MM = 1.5, 5


def to_radians(phase: np.ndarray) -> np.ndarray | None:
    """In any other unit the values must span one turn, as they do if the phase wraps anywhere.

    None if it does not, since nothing then tells the unit.
    """
    span = np.ptp(phase)
    # The edge of a background that was set to 0 is no wrap.
    wraps = count_steps(phase, phase != 0, 0.9 * span) >= _LEAST_WRAPS
    if span < _MOST_RADIANS and not (wraps and span < _NEARLY_A_TURN):
        return phase
    return (phase - phase.min()) * (2 * np.pi / span) - np.pi if wraps else None


def count_steps(values: np.ndarray, mask: np.ndarray, least: float) -> int:
    """How many pairs of neighbours in the mask differ by more than `least`."""
    inside = np.where(mask, values, np.nan)
    return sum(int(np.sum(np.abs(np.diff(inside, axis=axis)) > least)) for axis in range(3))


def is_unwrapped(field: np.ndarray, mask: np.ndarray, period: float) -> bool:
    """False if `unwrap` left cliffs, as it does with a wrong period or interpolated wraps."""
    return count_steps(field, mask, _CLIFF_PERIODS * period) < _MOST_CLIFFS * mask.sum()


def unwrap(values: np.ndarray, mask: np.ndarray, period: float) -> np.ndarray:
    """Add whole periods so that neighbours in the mask agree, smoothest first (Abdul-Rahman 2007).

    The median becomes 0: a scanner tunes itself to the head before each scan.
    """
    from skimage.restoration import unwrap_phase

    turns = (values - np.median(values[mask])) / period
    wrapped = np.ma.array(2 * np.pi * (turns - np.round(turns)), float, mask=~mask)
    whole = unwrap_phase(wrapped, rng=0).filled(0) * period / (2 * np.pi)
    return (whole - np.median(whole[mask])) * mask


def extend_field(field: np.ndarray, mask: np.ndarray, zooms: np.ndarray) -> np.ndarray:
    """Remove spikes and noise, and carry the values at the mask's edge outward."""
    nearest = tuple(ndimage.distance_transform_edt(~mask, zooms, False, True))
    median = ndimage.median_filter(field[nearest], 3, mode="nearest")
    deviation = np.abs(field - median)
    # A median alone would flatten the peaks over the sinuses.
    is_spike = deviation > np.ptp(median[mask]) / 4
    filled = np.where(is_spike, median, field)[nearest]
    outside = ndimage.gaussian_filter(filled, _OUTSIDE_MM / zooms, mode="nearest")
    near = ndimage.binary_dilation(mask)
    return ndimage.gaussian_filter(
        np.where(near, filled, outside), _SMOOTH_MM / zooms, mode="nearest"
    )
