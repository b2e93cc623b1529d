"""Describes each node's series so that a few strong signals do not drown the rest."""

import numpy as np
from scipy.linalg import eigh

from .signals import blocks, lengths, normalised

# Bounds the memory of long scans, whose weakest components are noise.
MAX_COMPONENTS = 256
# Filtering and regression leave components that hold only rounding error.
_LEAST_POWER = 1e-5
# The components are taken from a sample of the nodes when all would cost more products than this.
_MAX_PRODUCTS, _LEAST_SAMPLE = 2e10, 2000


def half_whiten(series: np.ndarray) -> tuple[np.ndarray, float]:
    """With U S V' the SVD of the centred (nodes, time) series at length 1, the rows of U √S.

    Returns those rows at length 1, as (nodes, components), and their effective dimension.
    """
    projection, scales, dimension = half_whitening(series, np.ones(len(series)))
    return series @ projection * scales[:, None], dimension


def half_whitening(series: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The (time, components) projection and (nodes,) scales of `half_whiten`, and the dimension.

    In the SVD, each node counts as often as its share says.
    """
    n_nodes, n_times = series.shape
    step = max(1, int(n_nodes / max(_MAX_PRODUCTS / n_times**2, _LEAST_SAMPLE)))
    singular, directions = _components(series[::step], shares[::step])
    projection = (directions / np.sqrt(singular)).astype(np.float32)
    sizes = [lengths(series[rows] @ projection) for rows in blocks(n_nodes, n_times)]
    scales = 1 / np.maximum(np.concatenate(sizes), 1e-30)
    return projection, scales, float(singular.sum() ** 2 / (singular @ singular))


def _components(series: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest singular values, and the (time, components) matrix V."""
    n_times = series.shape[1]
    gram = np.zeros((n_times, n_times))
    for rows in blocks(len(series), min(n_times, 256)):
        block = normalised(series[rows])
        block *= np.sqrt(shares[rows, None], dtype=block.dtype)
        gram += block.T @ block
    power, directions = eigh(gram, subset_by_index=(max(n_times - MAX_COMPONENTS, 0), n_times - 1))
    kept = power > _LEAST_POWER * power[-1]
    return np.sqrt(power[kept]), directions[:, kept]
