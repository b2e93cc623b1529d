"""Measures of a parcellation. Most give one value a network, and NaN for an empty one."""

import numpy as np
from scipy.sparse import csr_array

from bids_mrfparc.methods.compiled import kernel
from bids_mrfparc.methods.signals import mean_by_label, sum_by_label, unit

# Noise gives about 0, and real runs over 0.6.
LEAST_LEFT_RIGHT = 0.2
# Smoothing carries signal across the midline.
_MIDLINE_MM = 10
_LEAST_NODES, _LEAST_NETWORKS = 20, 5


def left_right_correlation(series: np.ndarray, atlas: np.ndarray, coords: np.ndarray) -> float:
    """The median, over the atlas's networks, of the correlation between their two halves.

    NaN if few networks lie in both hemispheres.
    """
    n, x = int(atlas.max()) + 1, coords[:, 0]
    halves = np.where(np.abs(x) > _MIDLINE_MM, atlas + n * (x > 0), -1).astype(np.int32)
    left, right = np.split(unit(sum_by_label(series, halves, 2 * n)), 2)
    sizes = np.bincount(halves[halves >= 0], minlength=2 * n).reshape(2, n)
    r = np.vecdot(left, right)[sizes.min(axis=0) >= _LEAST_NODES]
    return float(np.median(r)) if len(r) >= _LEAST_NETWORKS else np.nan


def cohesion(series: np.ndarray, labels: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Mean correlation of each network's nodes with its reference (Nandakumar 2018, eq. 7)."""
    sums, sizes = _unit_sums(series, labels, len(references))
    return np.vecdot(sums, unit(references)) / np.where(sizes > 0, sizes, np.nan)


def homogeneity(series: np.ndarray, labels: np.ndarray, n_networks: int) -> np.ndarray:
    """The mean correlation between two different nodes of each network."""
    sums, sizes = _unit_sums(series, labels, n_networks)
    return (np.vecdot(sums, sums) - sizes) / np.where(sizes > 1, sizes * (sizes - 1.0), np.nan)


def dice(a: np.ndarray, b: np.ndarray, n_networks: int) -> np.ndarray:
    both, in_a, in_b = (np.bincount(labels, minlength=n_networks) for labels in (a[a == b], a, b))
    return 2 * both / np.where(in_a + in_b > 0, in_a + in_b, np.nan)


def retention(atlas: np.ndarray, labels: np.ndarray, n_networks: int) -> np.ndarray:
    """The share of each network's atlas nodes that keep their label."""
    return mean_by_label(labels == atlas, atlas, n_networks)


def fragmentation(labels: np.ndarray, graph: csr_array, n_networks: int) -> np.ndarray:
    """The share of each network's nodes more than half of whose neighbours carry another label."""
    degree = np.diff(graph.indptr)
    differs = np.repeat(labels, degree) != labels[graph.indices]
    strangers = csr_array((differs, graph.indices, graph.indptr), graph.shape).sum(axis=1)
    return mean_by_label(strangers > degree / 2, labels, n_networks)


def correlation_matrix(references: np.ndarray) -> np.ndarray:
    units = unit(references).astype(np.float64)
    matrix = np.clip(units @ units.T, -1, 1)
    lost = np.isnan(references).any(axis=1)
    matrix[lost] = matrix[:, lost] = np.nan
    return matrix


@kernel
def _unit_sums(
    series: np.ndarray, labels: np.ndarray, n_networks: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each network's sum of its series, centred and at length 1, and its number of nodes."""
    n_times = series.shape[1]
    sums, sizes = np.zeros((n_networks, n_times)), np.zeros(n_networks, np.int64)
    for v in range(len(series)):
        row, total, mean, square = series[v], sums[labels[v]], 0.0, 0.0
        for t in range(n_times):
            mean += row[t]
        mean /= n_times
        for t in range(n_times):
            square += (row[t] - mean) ** 2
        scale = 1 / np.sqrt(square) if square > 0 else 0.0
        for t in range(n_times):
            total[t] += scale * (row[t] - mean)
        sizes[labels[v]] += 1
    return sums, sizes
