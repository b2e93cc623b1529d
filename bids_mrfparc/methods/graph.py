"""Which nodes are neighbours."""

from itertools import product

import numpy as np
from scipy.sparse import csr_array

_AXES_CROSSED = {6: 1, 18: 2, 26: 3}


def voxel_edges(
    mask: np.ndarray, zooms: np.ndarray, neighbors: int = 6
) -> tuple[np.ndarray, np.ndarray]:
    """Edges (n, 2) between the voxels of `mask`, numbered in C order, and their weights.

    With 6 neighbours each counts 1, as in the paper, whatever the voxel's shape. With more, a
    weight is the inverse of the distance, in units of the voxel's shortest side.
    """
    padded = np.pad(mask.astype(bool), 1)
    voxels, number = np.flatnonzero(padded), np.full(padded.size, -1, np.int32)
    number[voxels] = np.arange(len(voxels))
    strides = padded.shape[1] * padded.shape[2], padded.shape[2], 1
    edges, weights = [], []
    for step in product((-1, 0, 1), repeat=3):
        if step > (0, 0, 0) and np.count_nonzero(step) <= _AXES_CROSSED[neighbors]:
            other = number[voxels + np.dot(step, strides)]
            found = np.flatnonzero(other >= 0).astype(np.int32)
            edges.append(np.column_stack([found, other[found]]))
            weight = (
                1.0 if neighbors == 6 else np.min(zooms) / np.linalg.norm(np.multiply(step, zooms))
            )
            weights.append(np.full(len(found), weight))
    return np.concatenate(edges), np.concatenate(weights)


def adjacency(edges: np.ndarray, weights: np.ndarray, n_nodes: int) -> csr_array:
    """The symmetric matrix of edge weights."""
    a, b = edges.T.astype(np.int32, copy=False)
    both = np.concatenate([a, b]), np.concatenate([b, a])
    return csr_array((np.tile(weights, 2), both), shape=(n_nodes, n_nodes), dtype=np.float64)


def edges_among(edges: np.ndarray, nodes: np.ndarray, n_nodes: int) -> np.ndarray:
    """The edges with both ends in `nodes`, numbered by their places there."""
    number = np.full(n_nodes, -1, np.int32)
    number[nodes] = np.arange(len(nodes))
    return number[edges][(number[edges] >= 0).all(axis=1)]
