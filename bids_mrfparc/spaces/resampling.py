"""Interpolates volumes at points that any chain of transforms gives."""

from collections.abc import Iterator, Sequence

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bids_mrfparc.methods.interpolation import cubic_at, linear_at, linear_on, spline_of

from .grid import Grid, Volume, bounding_box
from .transforms import PointMap

_CHUNK = 2**19


def box_grid(
    low: Sequence[float] | np.ndarray, high: Sequence[float] | np.ndarray, mm: float
) -> Grid:
    """Cubic voxels along the world's axes, from one corner to the other."""
    shape = np.floor(np.subtract(high, low) / mm + 1e-3).astype(int) + 1
    return Grid.of(tuple(shape), from_matvec(mm * np.eye(3), low))


def grid_around(mask: Volume, mm: float, margin_mm: float) -> Grid:
    """A `box_grid` that holds a mask, which must not be empty."""
    points = mask.grid.coordinates(np.flatnonzero(mask.data))
    return box_grid(np.floor(points.min(axis=0) - margin_mm), points.max(axis=0) + margin_mm, mm)


def crop(volume: Volume, mask: np.ndarray, margin_mm: float) -> Volume:
    """The part of a volume around a mask, on the same voxels."""
    margins = np.ceil(margin_mm / volume.grid.zooms).astype(int)
    box = tuple(
        slice(max(0, s.start - m), s.stop + m)
        for s, m in zip(bounding_box(mask), margins, strict=True)
    )
    return Volume.of(
        volume.data[box], volume.grid.affine @ from_matvec(np.eye(3), [side.start for side in box])
    )


def moved(volume: Volume, matrix: np.ndarray) -> Volume:
    """The same voxels, with every point at `matrix` times where it was."""
    return Volume.of(volume.data, matrix @ volume.grid.affine)


def axis_shifts(mm: float) -> list[np.ndarray]:
    """The six 4 × 4 matrices that shift by `mm` along an axis, either way."""
    return [from_matvec(np.eye(3), step) for step in mm * np.vstack([np.eye(3), -np.eye(3)])]


def linear_map(matrix: np.ndarray) -> PointMap:
    """Applies a 4 × 4 matrix to (n, 3) points."""
    return lambda points: apply_affine(matrix, points)


def chunks(indices: np.ndarray) -> Iterator[np.ndarray]:
    """Parts small enough that their coordinates take little memory."""
    return (indices[start : start + _CHUNK] for start in range(0, len(indices), _CHUNK))


def sample(
    volume: Volume, points: np.ndarray, order: int = 1, outside: float | None = 0.0
) -> np.ndarray:
    """Values at (n, 3) points in mm, by interpolation of `order` 1 or 3.

    Beyond the volume they are `outside`, or else the edge's.
    """
    to_voxels = np.linalg.inv(volume.grid.affine)
    if order == 3:
        values = cubic_at(spline_of(volume.data), to_voxels, points)
    else:
        values = linear_at(volume.data, to_voxels, points)
    if outside is None:
        return values
    return np.where(within(volume.grid, points), values, np.float32(outside))


def within(grid: Grid, points: np.ndarray) -> np.ndarray:
    """(n,): which of (n, 3) points in mm lie in the grid's field of view."""
    position = grid.position(points) + 0.5
    return ((position >= 0) & (position <= grid.shape)).all(axis=1)


def seen(source: Grid, grid: Grid, to_source: np.ndarray | None = None) -> np.ndarray:
    """The voxels of `grid` that lie in the field of view of `source`, after a 4 × 4 matrix."""
    to_world = grid.affine if to_source is None else to_source @ grid.affine
    mapping = np.linalg.inv(source.affine) @ to_world
    i, j, k = np.indices(grid.shape, sparse=True)
    inside = np.ones(grid.shape, bool)
    for (a, b, c, offset), size in zip(mapping[:3], source.shape, strict=True):
        position = (a * i + b * j + offset + 0.5) + c * k
        inside &= (position >= 0) & (position <= size)
    return inside


def resample(
    volume: Volume,
    grid: Grid,
    to_volume: PointMap | None = None,
    order: int = 1,
    outside: float | None = 0.0,
) -> Volume:
    """`to_volume` maps the grid's (n, 3) points in mm into the volume.

    For larger voxels the volume is smoothed first. The rest is as in `sample`.
    """
    sigma = np.sqrt(np.maximum((grid.zooms.min() / volume.grid.zooms) ** 2 - 1, 0)) / 2.355
    if sigma.max() > 0.3:
        volume = Volume(ndimage.gaussian_filter(volume.data.astype(np.float32), sigma), volume.grid)
    if to_volume is None and order == 1:
        values = linear_on(volume.data, np.linalg.inv(volume.grid.affine) @ grid.affine, grid.shape)
        if outside is not None:
            values[~seen(volume.grid, grid)] = outside
        return Volume(values, grid)
    values = np.empty(np.prod(grid.shape), np.float32)
    volume = Volume(np.ascontiguousarray(volume.data, np.float32), volume.grid)
    for nodes in chunks(np.arange(len(values))):
        points = grid.coordinates(nodes)
        values[nodes] = sample(volume, to_volume(points) if to_volume else points, order, outside)
    return Volume(values.reshape(grid.shape), grid)


def resample_mask(mask: Volume, grid: Grid, to_volume: PointMap | None = None) -> np.ndarray:
    """The voxels of `grid` that are at least half inside the mask."""
    return resample(mask, grid, to_volume).data >= 0.5


def widen(mask: np.ndarray, grid: Grid, mm: float) -> np.ndarray:
    """A mask on `grid`, with all that lies within `mm` of it."""
    return ndimage.distance_transform_edt(~mask, grid.zooms) <= mm if mask.any() else mask


def narrow(mask: np.ndarray, grid: Grid, mm: float) -> np.ndarray:
    """A mask on `grid`, without what lies within `mm` of its outside."""
    return ~widen(~mask, grid, mm)
