"""Moves points by a displacement field."""

import numpy as np

from .compiled import kernel


@kernel
def displace(
    points: np.ndarray,
    rows: np.ndarray,
    to_voxels: np.ndarray,
    slab: np.ndarray,
    first: int,
    n_planes: int,
) -> None:
    """Move `rows` of (n, 3) RAS points by (z, y, x, 3) shifts in LPS mm, interpolated linearly.

    `slab` holds the field's planes from `first` on, of `n_planes` in all. As in ITK, a point more
    than half a voxel beyond the field stays where it is. So does one whose shift is not finite.
    """
    nz, ny, nx, _ = slab.shape
    for n in rows:
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        u = to_voxels[0, 0] * x + to_voxels[0, 1] * y + to_voxels[0, 2] * z + to_voxels[0, 3]
        v = to_voxels[1, 0] * x + to_voxels[1, 1] * y + to_voxels[1, 2] * z + to_voxels[1, 3]
        w = to_voxels[2, 0] * x + to_voxels[2, 1] * y + to_voxels[2, 2] * z + to_voxels[2, 3]
        if not (-0.5 <= u < nx - 0.5 and -0.5 <= v < ny - 0.5 and -0.5 <= w < n_planes - 0.5):
            continue
        (i, a), (j, b), (k, c) = _cell(u, nx), _cell(v, ny), _cell(w - first, nz)
        for axis in range(3):
            shift = 0.0
            for dk, share in ((0, 1 - c), (1, c)):
                front = (1 - a) * slab[k + dk, j, i, axis] + a * slab[k + dk, j, i + 1, axis]
                back = (1 - a) * slab[k + dk, j + 1, i, axis] + a * slab[k + dk, j + 1, i + 1, axis]
                shift += share * ((1 - b) * front + b * back)
            if np.isfinite(shift):
                points[n, axis] += shift if axis == 2 else -shift


@kernel
def _cell(position: float, size: int) -> tuple[int, float]:
    """The voxel below a fractional index, and the share of the one above."""
    position = min(max(position, 0.0), size - 1.0)
    below = min(int(position), size - 2)
    return below, position - below
