"""Rigid registration of two scans of one head."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfparc.methods.alignment import edge_agreement

from .grid import Grid, Volume
from .registration import Pair, RegistrationError, Stage, register_linear, shift_between
from .resampling import linear_map, narrow, resample, seen, widen

PROBE_MM = 6

_COARSE = Stage("Rigid[0.2]", "Mattes[{},1,32,Regular,0.5]", "100x30", (8, 6), (4, 3), 1e-5)
_FINE = Stage("Rigid[0.1]", "Mattes[{},1,32,Regular,0.25]", "50x30", (4, 2), (2, 0), 1e-4)


@dataclass(frozen=True)
class Rigid:
    matrix: np.ndarray  # from the fixed image's points to the moving one's
    agreement: float
    rival: float  # the best agreement PROBE_MM away, which a right registration beats


def coregister(fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, seed: int) -> Rigid:
    """Fit `moving`, whose scan has the grid `view`, to the `region` of `fixed`."""
    counts = seen(view, moving.grid)
    alone = Volume(fixed.data * region, fixed.grid)
    found = []
    # The headers suit a slab from the same visit, and the centres of mass a scan from another day.
    for start in (np.eye(4), shift_between(alone, moving)):
        try:
            found.append(register_linear(Pair(alone, moving, None, counts), [_COARSE], start, seed))
        except RegistrationError:
            continue
    if not found:
        raise RegistrationError("the images do not overlap")
    best = max(found, key=lambda matrix: _agreement(fixed, region, moving, view, matrix))
    matrix = register_linear(
        Pair(fixed, moving, widen(region, fixed.grid, 3), counts), [_FINE], best, seed
    )
    return measure_rigid(fixed, region, moving, view, matrix)


def measure_rigid(
    fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, matrix: np.ndarray
) -> Rigid:
    shifts = [
        from_matvec(np.eye(3), step) for step in PROBE_MM * np.vstack([np.eye(3), -np.eye(3)])
    ]
    rival = max(_agreement(fixed, region, moving, view, matrix @ shift) for shift in shifts)
    return Rigid(matrix, _agreement(fixed, region, moving, view, matrix), rival)


def _agreement(
    fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, matrix: np.ndarray
) -> float:
    """The edges of the region and of the view would agree with anything, and are left out."""
    grid, to_moving = fixed.grid, linear_map(matrix)
    mask = narrow(region & seen(view, grid, matrix), grid, 4)
    if mask.sum() < 0.05 * region.sum():
        return 0.0
    return edge_agreement(fixed.data, resample(moving, grid, to_moving).data, mask, grid.zooms)
