"""Gaussian smoothing."""

import numpy as np
from scipy.sparse import diags_array

from .compiled import kernel
from .graph import adjacency

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


class Smoother:
    """A faster `gaussian_filter`, with zeros outside, for C-ordered float32 volumes. In mm."""

    def __init__(self, zooms: np.ndarray, fwhm: float) -> None:
        self._taps = {}
        for axis, sigma in enumerate(fwhm / FWHM_PER_SIGMA / zooms):
            if radius := int(4 * sigma + 0.5):
                taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
                self._taps[axis] = (taps / taps.sum()).astype(np.float32)

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        shape = volume.shape
        for axis, taps in self._taps.items():
            stride = int(np.prod(shape[axis + 1 :]))
            volume = _convolve(volume.reshape(-1, shape[axis] * stride), taps, stride)
        return volume.reshape(shape)


@kernel
def _convolve(rows: np.ndarray, taps: np.ndarray, stride: int) -> np.ndarray:
    """Adds up shifted copies of each row, in pieces that stay in the cache."""
    result, size = np.zeros_like(rows), rows.shape[1]
    for r in range(len(rows)):
        for start in range(0, size, 2048):
            for k in range(len(taps)):
                shift, tap = (k - len(taps) // 2) * stride, taps[k]
                low, high = max(start, -shift), min(start + 2048, size, size - shift)
                # Unsigned indices spare Numba the test for negative ones.
                for i in range(max(high - low, 0)):
                    result[r, np.uintp(low + i)] += tap * rows[r, np.uintp(low + shift + i)]
    return result


def smooth_along(
    series: np.ndarray, edges: np.ndarray, coords: np.ndarray, fwhm: float, n_axes: int
) -> np.ndarray:
    """Smooths (nodes, time) by diffusion along edges, six to a node. A mesh has 2 axes. In mm."""
    if not len(edges) or not fwhm:
        return series
    length = np.linalg.norm(coords[edges[:, 0]] - coords[edges[:, 1]], axis=1)
    # A mesh's few very short edges would need tiny steps.
    length = np.maximum(length, 0.7 * np.median(length))
    flow = adjacency(edges, (fwhm / FWHM_PER_SIGMA) ** 2 * n_axes / 6 / length**2, len(series))
    n_steps = int(np.ceil(1.2 * flow.sum(axis=1).max()))
    step = (flow / n_steps + diags_array(1 - flow.sum(axis=1) / n_steps)).tocsr().astype(np.float32)
    smoothed = np.empty_like(series)
    for start in range(0, series.shape[1], 32):
        block = np.ascontiguousarray(series[:, start : start + 32])
        for _ in range(n_steps):
            block = step @ block
        smoothed[:, start : start + 32] = block
    return smoothed
