"""Gaussian smoothing of volumes, as three matrix products."""

import numpy as np

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def gaussian_matrix(size: int, sigma: float) -> np.ndarray:
    """Smooths one axis, with zeros beyond its ends. Like SciPy's filter, it is cut at four sigmas."""
    radius = int(4 * sigma + 0.5)
    if radius == 0:
        return np.eye(size, dtype=np.float32)
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    weights = np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= radius)
    return (weights / np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2).sum()).astype(np.float32)


class Smoother:
    """Smooths C-ordered float32 volumes of one shape. BLAS does this faster than a direct convolution."""

    def __init__(self, shape: tuple[int, ...], zooms: np.ndarray, fwhm: float) -> None:
        sigmas = fwhm / FWHM_PER_SIGMA / zooms
        self._matrices = [gaussian_matrix(*axis) for axis in zip(shape, sigmas, strict=True)] if fwhm else []

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        if not self._matrices:
            return volume
        first, second, third = self._matrices
        shape = volume.shape
        volume = second @ (volume.reshape(-1, shape[2]) @ third).reshape(shape)
        return (first @ volume.reshape(shape[0], -1)).reshape(shape)
