"""Rigid motion between volumes of one contrast, by Gauss-Newton steps (Friston 1995)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_mrfparc.methods.interpolation import cubic_at, spline_of

from .motion import to_matrices

# From coarse to fine: the smoothing's sigma, and the distance between samples, in mm.
_LEVELS = (6, 10), (2, 6)
_MOST_STEPS = 30
_DONE_MM = 0.005
_HEAD_RADIUS_MM = 50
# In median residuals. What differs by far more is a ghost or a spike, not movement.
_OUTLIER = 6


@dataclass(frozen=True)
class _Level:
    sigma: np.ndarray  # (3,) in voxels
    points: np.ndarray  # (n, 3) in mm
    design: np.ndarray  # (n, 7): the change with each of six parameters, and the values themselves


class Realigner:
    """Finds how volumes have moved against a reference. Points are in mm along the voxels' axes."""

    def __init__(self, reference: np.ndarray, head: np.ndarray, zooms: np.ndarray) -> None:
        self.zooms, self.centre = zooms, np.argwhere(head).mean(axis=0) * zooms
        self.levels = [self._level(reference, head, *level) for level in _LEVELS]

    def fit(self, volume: np.ndarray) -> np.ndarray | None:
        """The 4 × 4 matrix from the reference's points to the volume's. None if the fit fails."""
        matrix = np.eye(4)
        for level in self.levels:
            spline = spline_of(_smooth(volume, level.sigma))
            for _ in range(_MOST_STEPS):
                step = self._step(level, spline, matrix)
                if step is None:
                    return None
                matrix = matrix @ np.linalg.inv(to_matrices(step[None], self.centre)[0])
                if max(abs(step[:3]).max(), _HEAD_RADIUS_MM * abs(step[3:]).max()) < _DONE_MM:
                    break
            else:
                return None
        return matrix

    def _level(self, reference: np.ndarray, head: np.ndarray, sigma: float, mm: float) -> _Level:
        smooth, sampled = _smooth(reference, sigma / self.zooms), np.zeros_like(head)
        every = tuple(slice(None, None, max(1, round(mm / zoom))) for zoom in self.zooms)
        sampled[every] = head[every]
        points = np.argwhere(sampled) * self.zooms
        slopes = np.column_stack([part[sampled] for part in np.gradient(smooth, *self.zooms)])
        design = np.column_stack([slopes, np.cross(points - self.centre, slopes), smooth[sampled]])
        return _Level(sigma / self.zooms, points, design)

    def _step(self, level: _Level, spline: np.ndarray, matrix: np.ndarray) -> np.ndarray | None:
        """The six parameters by which the reference must move to match the volume."""
        voxels = (level.points @ matrix[:3, :3].T + matrix[:3, 3]) / self.zooms
        values = cubic_at(spline, np.eye(4), voxels)
        # Samples fade out at the edge of the view, or the fit would flicker as they cross it.
        weights = np.minimum(voxels, np.subtract(spline.shape, 1) - voxels).min(axis=1).clip(0, 1)
        reference = level.design[:, 6]
        gain = (weights * values) @ reference
        if weights.mean() < 0.5 or gain <= 0:
            return None
        residuals = values * ((weights * reference) @ reference / gain) - reference
        scale = _OUTLIER * np.median(abs(residuals)) + 0.01 * reference.mean()
        weighted = level.design.T * (weights / (1 + (residuals / scale) ** 2))
        return np.linalg.lstsq(weighted @ level.design, weighted @ residuals)[0][:6]


def _smooth(volume: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(volume.astype(np.float32), sigma, mode="nearest", truncate=3)
