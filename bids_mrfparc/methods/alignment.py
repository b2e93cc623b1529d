"""How well two images on one grid line up."""

import numpy as np
from scipy import ndimage

_EDGE_MM = 2.0


def correlation(a: np.ndarray, b: np.ndarray, mask: np.ndarray) -> float:
    """Pearson's r in the mask, for images of one contrast. 0 if either is constant there."""
    if not mask.any() or np.ptp(a[mask]) == 0 or np.ptp(b[mask]) == 0:
        return 0.0
    return float(np.corrcoef(a[mask], b[mask])[0, 1])


def edge_agreement(a: np.ndarray, b: np.ndarray, mask: np.ndarray, zooms: np.ndarray) -> float:
    """Whether edges run alike in the mask, whatever the contrasts: 1 if all do, and 0 by chance.

    It is the mean squared cosine between the gradients, which is 1/3 for unrelated directions. Each
    voxel weighs as much as its two edges are strong, up to a cap that keeps the brain's outline
    from deciding alone.
    """
    if not mask.any():
        return 0.0
    ga, gb = _gradients(a, mask, zooms), _gradients(b, mask, zooms)
    weight = ((ga**2).sum(axis=0) * (gb**2).sum(axis=0)).sum()
    return float(1.5 * ((ga * gb).sum(axis=0) ** 2).sum() / weight - 0.5) if weight else 0.0


def closest_similarity(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The 4 × 4 rotation, scaling and shift that takes (n, 3) points nearest to others.

    It never mirrors.
    """
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    u, _, vt = np.linalg.svd(b.T @ a)
    matrix = np.eye(4)
    matrix[:3, :3] = (
        u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt * np.sqrt((b**2).sum() / (a**2).sum())
    )
    matrix[:3, 3] = target.mean(axis=0) - matrix[:3, :3] @ source.mean(axis=0)
    return matrix


def _gradients(image: np.ndarray, mask: np.ndarray, zooms: np.ndarray) -> np.ndarray:
    """(3, voxels in the mask), with lengths squeezed into 0 to 1."""
    smooth = ndimage.gaussian_filter(image.astype(np.float32), _EDGE_MM / zooms)
    gradients = np.array([part[mask] for part in np.gradient(smooth, *zooms)], np.float64)
    squares = (gradients**2).sum(axis=0)
    return gradients / np.sqrt(squares + np.median(squares) + 1e-30)
