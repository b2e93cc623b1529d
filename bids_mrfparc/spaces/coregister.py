"""Rigid registration of two scans of one head."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.methods.alignment import edge_agreement

from .grid import Grid, Volume
from .registration import Pair, RegistrationError, Stage, nodded_starts, register_linear
from .resampling import (
    axis_shifts,
    crop,
    grid_around,
    moved,
    narrow,
    resample,
    resample_mask,
    seen,
    widen,
)

PROBE_MM = 6

_MARGIN_MM = 12
_SEARCH_MM = 4
_COARSE = Stage("Rigid[0.2]", "Mattes[{},1,32,Regular,0.5]", "100", (8,), (4,), 1e-5)
_FINE = Stage("Rigid[0.1]", "Mattes[{},1,32,Regular,0.25]", "50x30", (4, 2), (2, 0), 1e-4)


@dataclass(frozen=True)
class Rigid:
    """A rigid registration and its measures."""

    matrix: np.ndarray  # 4 × 4, from the fixed image's points to the moving one's
    agreement: float  # of the edges: 0 by chance, 1 for identical images
    rival: float  # the best agreement PROBE_MM away, which a right registration beats


def coregister(
    fixed: Volume,
    region: np.ndarray,
    moving: Volume,
    view: Grid,
    seed: int,
    moving_region: np.ndarray | None = None,
) -> Rigid:
    """Fit `moving`, whose scan has the grid `view`, to the `region` of `fixed`: its brain.

    The regions are masks on their images' grids. An image with a bright scalp needs one.
    """
    fixed, region = _cropped(fixed, region)
    brain = moving if moving_region is None else Volume(moving.data * moving_region, moving.grid)
    start = _search(fixed, region, brain, view, seed)
    matrix = refine_rigid(fixed, region, moving, view, start, seed)
    return measure_rigid(fixed, region, moving, view, matrix)


def refine_rigid(
    fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, start: np.ndarray, seed: int
) -> np.ndarray:
    """The 4 × 4 matrix of `coregister`, from a `start` that is within some mm of it."""
    fixed, region = _cropped(fixed, region)
    pair = Pair(fixed, moving, widen(region, fixed.grid, 3), seen(view, moving.grid))
    return register_linear(pair, [_FINE], start, seed)


def _cropped(fixed: Volume, region: np.ndarray) -> tuple[Volume, np.ndarray]:
    inside = crop(Volume(region, fixed.grid), region, _MARGIN_MM)
    return crop(fixed, region, _MARGIN_MM), inside.data


def _search(fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, seed: int) -> np.ndarray:
    """The best of several coarse fits."""
    grid = grid_around(Volume(region, fixed.grid), max(_SEARCH_MM, fixed.grid.zooms[0]), _MARGIN_MM)
    brain = resample(Volume(fixed.data * region, fixed.grid), grid)
    inside = resample_mask(Volume(region, fixed.grid), grid)
    moving = resample(moving, grid_around(Volume(moving.data > 0, moving.grid), grid.zooms[0], 0))
    pair, found = Pair(brain, moving, None, seen(view, moving.grid)), []
    # The headers suit a slab from the same visit, and the centres of mass a scan from another day.
    for start in (np.eye(4), *nodded_starts(brain, moving)):
        with suppress(RegistrationError):
            found.append(register_linear(pair, [_COARSE], start, seed))
    if not found:
        raise RegistrationError("the images do not overlap")
    return max(found, key=lambda matrix: _agreement(brain, inside, moving, view, matrix))


def measure_rigid(
    fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, matrix: np.ndarray
) -> Rigid:
    """Measure a 4 × 4 matrix from the fixed image's points. The rest is as in `coregister`."""
    shifts = axis_shifts(PROBE_MM)
    rival = max(_agreement(fixed, region, moving, view, matrix @ shift) for shift in shifts)
    return Rigid(matrix, _agreement(fixed, region, moving, view, matrix), rival)


def _agreement(
    fixed: Volume, region: np.ndarray, moving: Volume, view: Grid, matrix: np.ndarray
) -> float:
    """The edges of the region and of the view would agree with anything, and are left out."""
    grid = fixed.grid
    mask = narrow(region & seen(view, grid, matrix), grid, 4)
    if mask.sum() < 0.05 * region.sum():
        return 0.0
    placed = resample(moved(moving, np.linalg.inv(matrix)), grid)
    return edge_agreement(fixed.data, placed.data, mask, grid.zooms)
