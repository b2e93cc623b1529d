"""Puts a tumour or a cavity into a healthy scan, and moves the tissue around it.

Neither deformation is the one that `softmrf` fits, and both are stronger on some sides than others.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve
from scipy.sparse import csr_array

from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.native import linear_weights

Growth = Literal["swelling", "radial"]

_ROUNDING_MM = 4.0
_RADIAL_REACH_MM, _OFF_CENTRE = 22.0, 0.3
_UNEVENNESS, _UNEVEN_MM = 0.25, 20.0
_FLOW_STEP_MM, _MAX_FLOW_STEPS = 1.0, 60


@dataclass(frozen=True)
class Tumour:
    """A lesion, and for each voxel of `grid` the point where its tissue was: (voxels, 3) in mm."""

    grid: Grid
    lesion: np.ndarray
    origin: np.ndarray

    def carry(self, labels: np.ndarray) -> np.ndarray:
        """A healthy brain's labels, moved with the tissue, as (voxels,) in flat order."""
        return Volume(labels.reshape(self.grid.shape), self.grid).at(self.origin)

    def scan(self, rng: np.random.Generator, bold: np.ndarray) -> np.ndarray:
        """A healthy (x, y, z, time) run as it would be with this lesion, which holds only noise."""
        corners, weights = linear_weights(self.grid.position(self.origin), self.grid.shape)
        starts = np.arange(0, corners.size + 1, 8)
        interpolation = csr_array((weights.ravel(), corners.ravel(), starts), (len(corners),) * 2)
        moved = (interpolation @ bold.reshape(len(corners), -1)).reshape(bold.shape)
        inside = moved[self.lesion]
        moved[self.lesion] = inside.mean() * rng.normal(1, 0.02, inside.shape)
        return moved


def as_mass(outline: np.ndarray, grid: Grid) -> np.ndarray:
    """A stroke's mask without its holes and specks, which a tumour would not have."""
    blurred = ndimage.gaussian_filter(outline.astype(float), _ROUNDING_MM / grid.zooms)
    return ndimage.binary_fill_holes(blurred > np.quantile(blurred, 1 - outline.mean()))


def grow_tumour(
    rng: np.random.Generator, grid: Grid, lesion: np.ndarray, push_mm: float, growth: Growth
) -> Tumour:
    """The tissue at the lesion's edge moves by a median of `push_mm`. Outward is positive.

    A `swelling` grows everywhere inside itself, and the tissue flows aside like a fluid. A `radial`
    tumour pushes straight away from a point near its centre, and farther into the brain. It cannot
    push by more than its own depth, so a thin one falls short.
    """
    points = grid.coordinates()
    if push_mm == 0:
        return Tumour(grid, lesion, points)
    noise = ndimage.gaussian_filter(
        rng.standard_normal(grid.shape), _UNEVEN_MM / grid.zooms, mode="wrap"
    )
    strength = np.exp(_UNEVENNESS * noise / noise.std())
    edge = np.flatnonzero(ndimage.binary_dilation(lesion) & ~lesion)
    if growth == "swelling":
        return Tumour(
            grid, lesion, _flow_back(grid, _outflow(lesion, grid) * strength, edge, push_mm)
        )
    inside = points[lesion.ravel()]
    outward = points - rng.normal(inside.mean(axis=0), _OFF_CENTRE * inside.std(axis=0))
    radius = np.maximum(np.linalg.norm(outward, axis=1), 1e-6)
    distance = ndimage.distance_transform_edt(~lesion, grid.zooms)
    amount = (strength * np.exp(-0.5 * (distance / _RADIAL_REACH_MM) ** 2)).ravel()
    amount = np.minimum(amount * push_mm / np.median(amount[edge]), 0.9 * radius)
    return Tumour(grid, lesion, points - outward * (amount / radius)[:, None])


def _outflow(lesion: np.ndarray, grid: Grid) -> np.ndarray:
    """(3, x, y, z) velocity of an incompressible fluid that wells up evenly in the lesion."""
    axes = (np.arange(1 - n, n) * zoom for n, zoom in zip(grid.shape, grid.zooms, strict=True))
    offsets = np.array(np.meshgrid(*axes, indexing="ij"), np.float32)
    source = offsets / np.maximum(np.linalg.norm(offsets, axis=0), 1e-3) ** 3
    return np.array([fftconvolve(lesion.astype(np.float32), part, "same") for part in source])


def _flow_back(grid: Grid, velocity: np.ndarray, edge: np.ndarray, push_mm: float) -> np.ndarray:
    """Follows the flow backwards until the voxels of the `edge` have moved by `push_mm`."""
    speed = np.median(np.linalg.norm(velocity, axis=0).flat[edge])
    step = velocity * np.sign(push_mm) * _FLOW_STEP_MM / speed / grid.zooms[:, None, None, None]

    def back(position: np.ndarray) -> np.ndarray:
        return position - [
            ndimage.map_coordinates(part, position, order=1, mode="nearest") for part in step
        ]

    position = np.indices(grid.shape, float).reshape(3, -1)
    start = position[:, edge]
    for _ in range(_MAX_FLOW_STEPS):
        position = back(position)
        moved = np.linalg.norm((position[:, edge] - start).T * grid.zooms, axis=1)
        if np.median(moved) >= abs(push_mm):
            break
    return position.T @ grid.affine[:3, :3].T + grid.affine[:3, 3]
