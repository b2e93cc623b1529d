"""Makes up for what a displacement does to the tissue's size."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from .signals import lengths

# The standard deviation of the added smoothing, as a share of the displacement, and at most.
SIGMA_PER_MM, MAX_SIGMA_MM = 1 / 7, 1.8
_LEAST_MOVED_MM = 3.0
_N_NEAREST = 20


def shares_of(cortex: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """How many of the (m, 3) points of `cortex` each of the (n, 3) `origins` is the nearest to."""
    nearest = KDTree(origins, balanced_tree=False).query(cortex)[1]
    return np.bincount(nearest, minlength=len(origins))


def smooth_stretched(series: np.ndarray, coords: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The (nodes, time) series, each averaged with those whose tissue lay beside its own.

    Tissue that has been moved by the (nodes, 3) `vectors` is stretched, so the scan's smoothing
    has covered less of it than elsewhere. Nodes that have hardly moved keep their series.
    """
    moved_mm = lengths(vectors)
    rows = np.flatnonzero(moved_mm > _LEAST_MOVED_MM)
    if not len(rows):
        return series
    origins, ranks = coords - vectors, np.arange(1, min(_N_NEAREST, len(coords)) + 1)
    distances, nearest = KDTree(origins, balanced_tree=False).query(origins[rows], ranks)
    sigma = np.minimum(SIGMA_PER_MM * moved_mm[rows], MAX_SIGMA_MM)
    weights = np.exp(-0.5 * (distances / sigma[:, None]) ** 2) / lengths(series)[nearest]
    starts = np.arange(0, weights.size + 1, len(ranks))
    entries = weights.astype(series.dtype).ravel(), nearest.ravel(), starts
    smoothed = series.copy()
    smoothed[rows] = csr_array(entries, (len(rows), len(series))) @ series
    return smoothed
