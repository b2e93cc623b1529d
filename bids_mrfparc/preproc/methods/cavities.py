"""Finds where brain is missing at the surface, as after a resection or an old infarct."""

import numpy as np
from scipy import ndimage

# A ball of this radius fits in no sulcus, and in few cisterns.
_RADIUS_MM = 7


def find_cavities(outline: np.ndarray, tissue: np.ndarray, mm: float) -> np.ndarray:
    """The thick parts of `outline` that hold no `tissue` and reach its surface.

    The masks are on cubic voxels of `mm`. Ventricles are left out, because they lie deep.
    """
    gap = outline & ~tissue
    cores = ndimage.distance_transform_edt(gap, mm) > _RADIUS_MM
    if not cores.any():
        return cores
    distance = ndimage.distance_transform_edt(~cores, mm)
    parts = ndimage.label(distance <= _RADIUS_MM + mm)[0]
    at_surface = np.isin(parts, np.setdiff1d(parts[~outline], 0))
    # Grow into the corners that a ball cannot reach.
    return ndimage.binary_dilation(at_surface & gap, iterations=round(_RADIUS_MM / mm), mask=gap)
