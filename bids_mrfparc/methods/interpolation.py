"""Linear and cubic interpolation in a volume, several times as fast as SciPy's general one.

`to_voxels` is a 4 × 4 matrix to fractional indices. Beyond the volume, the edge's values hold.
"""

import numpy as np
from scipy import ndimage

from .compiled import kernel


def linear_at(volume: np.ndarray, to_voxels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n,) values at (n, 3) points."""
    return _linear_at(_plain(volume), _plain(to_voxels, float), _plain(points, float))


def linear_on(volume: np.ndarray, to_voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The values at every index of an array of `shape`."""
    values = np.empty(shape, np.float32)
    _linear_on(_plain(volume), _plain(to_voxels, float), values)
    return values


def spline_of(volume: np.ndarray) -> np.ndarray:
    """The coefficients of the cubic B-spline through a volume's values."""
    return ndimage.spline_filter(_plain(volume), 3, np.float32, "reflect")


def cubic_at(spline: np.ndarray, to_voxels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n,) values at (n, 3) points, from what `spline_of` gave."""
    return _cubic_at(spline, _plain(to_voxels, float), _plain(points, float))


def _plain(array: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """One layout and type, so that each kernel is compiled once."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])


@kernel
def _linear_at(volume: np.ndarray, to_voxels: np.ndarray, points: np.ndarray) -> np.ndarray:
    values = np.empty(len(points), np.float32)
    for n in range(len(points)):
        values[n] = _linear(volume, to_voxels, points[n, 0], points[n, 1], points[n, 2])
    return values


@kernel
def _linear_on(volume: np.ndarray, to_voxels: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                values[i, j, k] = _linear(volume, to_voxels, float(i), float(j), float(k))


@kernel
def _linear(volume: np.ndarray, to_voxels: np.ndarray, x: float, y: float, z: float) -> float:
    nx, ny, nz = volume.shape
    i, a = _locate(to_voxels, 0, x, y, z, nx)
    j, b = _locate(to_voxels, 1, x, y, z, ny)
    k, c = _locate(to_voxels, 2, x, y, z, nz)
    i1, j1, k1 = min(i + 1, nx - 1), min(j + 1, ny - 1), min(k + 1, nz - 1)
    left = (1 - b) * ((1 - c) * volume[i, j, k] + c * volume[i, j, k1])
    left += b * ((1 - c) * volume[i, j1, k] + c * volume[i, j1, k1])
    right = (1 - b) * ((1 - c) * volume[i1, j, k] + c * volume[i1, j, k1])
    right += b * ((1 - c) * volume[i1, j1, k] + c * volume[i1, j1, k1])
    return (1 - a) * left + a * right


@kernel
def _cubic_at(spline: np.ndarray, to_voxels: np.ndarray, points: np.ndarray) -> np.ndarray:
    nx, ny, nz = spline.shape
    values = np.empty(len(points), np.float32)
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i, a = _locate(to_voxels, 0, x, y, z, nx)
        j, b = _locate(to_voxels, 1, x, y, z, ny)
        k, c = _locate(to_voxels, 2, x, y, z, nz)
        wx, wy, wz = _weights(a), _weights(b), _weights(c)
        k0, k2, k3 = max(k - 1, 0), min(k + 1, nz - 1), min(k + 2, nz - 1)
        total = 0.0
        for di in range(4):
            u = min(max(i + di - 1, 0), nx - 1)
            for dj in range(4):
                v = min(max(j + dj - 1, 0), ny - 1)
                line = wz[0] * spline[u, v, k0] + wz[1] * spline[u, v, k]
                line += wz[2] * spline[u, v, k2] + wz[3] * spline[u, v, k3]
                total += wx[di] * wy[dj] * line
        values[n] = total
    return values


@kernel
def _locate(
    to_voxels: np.ndarray, axis: int, x: float, y: float, z: float, size: int
) -> tuple[int, float]:
    """The voxel below a point on one axis, and how far the point lies beyond it."""
    position = to_voxels[axis, 0] * x + to_voxels[axis, 1] * y + to_voxels[axis, 2] * z
    position += to_voxels[axis, 3]
    position = min(position, size - 1.0) if position > 0 else 0.0  # NaN must not become an index.
    return int(position), position - int(position)


@kernel
def _weights(t: float) -> tuple[float, float, float, float]:
    """Of the four B-splines that reach a point `t` beyond the second one's centre."""
    s = 1 - t
    return s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
