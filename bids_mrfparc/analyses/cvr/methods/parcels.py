"""Parcels whose nodes respond alike: Ward's clustering of GLM effects, among neighbours only."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .design import Design, without_drift

_SHIFT_SECONDS = 2.0
# Noisy effects weigh less: a parcel gathered by its noise would show that noise as a response.
_WEIGHTS = np.array([1, 0.5, 0.5, 0.5])
_SMOOTHING_PASSES = 3
_FARTHEST = 3.0


def response_effects(series: np.ndarray, design: Design) -> np.ndarray:
    """(nodes, 4) effects of canonical BOLD, its two derivatives in time, and perfusion."""
    early, canonical, late = (
        design.canonical(delay) for delay in (-_SHIFT_SECONDS, 0, _SHIFT_SECONDS)
    )
    basis = np.array([canonical, early - late, early - 2 * canonical + late])
    x = without_drift(np.vstack([design.w, basis, design.w * canonical]), design.drift())
    # Made orthogonal in this order, so that the response keeps what its derivatives share.
    return series @ np.linalg.qr(x.T)[0][:, 1:]


def ward_parcels(
    effects: np.ndarray, graph: csr_array, coords: np.ndarray, size: float
) -> np.ndarray:
    """(nodes,) connected parcels numbered from 0, of `size` nodes on average."""
    from sklearn.cluster import AgglomerativeClustering  # Slow to import.

    for _ in range(_SMOOTHING_PASSES):  # Or the parcels would follow the noise.
        effects = (effects + graph @ effects) / (1 + graph.sum(axis=1))[:, None]
    # Clipped, because outliers would each get a parcel too small to estimate a shape in.
    typical = np.maximum(np.percentile(np.abs(effects), 75, axis=0), np.finfo(float).tiny)
    features = np.clip(effects / typical, -_FARTHEST, _FARTHEST) * _WEIGHTS
    # Position keeps parcels compact, and of like size, where the effects are even.
    width = coords.std(axis=0).mean() * (size / len(coords)) ** (1 / 3) * 4
    features = np.hstack([features, coords / max(width, 1)])

    n_parts, parts = connected_components(graph, directed=False)
    parcels, count = np.zeros(len(effects), np.int32), 0
    for nodes in (np.flatnonzero(parts == part) for part in range(n_parts)):
        n = max(1, round(len(nodes) / size))
        parcels[nodes] = count
        if n > 1:
            ward = AgglomerativeClustering(
                n, connectivity=graph[nodes][:, nodes], compute_full_tree=False
            )
            parcels[nodes] += ward.fit_predict(features[nodes])
        count += n
    return parcels
