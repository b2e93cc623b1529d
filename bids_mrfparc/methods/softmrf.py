"""Soft labels by mean-field updates of evidence, an atlas prior and the neighbours' opinion.

    score(v, k) = kappa cos(y_v, m_k) - d(v, k) / DECAY_MM + COUPLING p(neighbours of v, k)

y_v is the node's half-whitened series. The reference m_k lies midway between their mean under
the probabilities p and their mean under the atlas, so that a network cannot drift off and become
another. d is the distance to the atlas's network. Where a lesion has moved the tissue, distances
are taken where it came from, and each node counts in the means for the cortex that it stands for.
"""

import numpy as np
from scipy.sparse import csr_array

from .compiled import kernel
from .fit import MAX_ITERATIONS, Displacement, Fit, Problem
from .nearby import is_mesh, nearby_networks, spacing
from .signals import lengths, normalised
from .stretch import smooth_stretched
from .whitening import half_whitening

# kappa, against the concentration that the data show. It is 20 for usual scans of 4 to 10 minutes.
# It rises only slowly beyond, because a real node mixes networks, and more data do not undo that.
CONCENTRATIONS, KAPPAS = (8, 18, 45, 120), (7, 20, 20, 35)
DECAY_MM = 12.0
COUPLING = 2.0
NEIGHBOURHOOD_MM = 4.0
# The labels can stand still while the references are still leaving the atlas.
MIN_ITERATIONS = 4
# Where the tissue's origin is this unsure, the temperature is √2 times as high. It takes less
# at a low kappa, since the labels then lean on the atlas.
DOUBT_KAPPAS, DOUBTS_MM = (13, 20), (5.0, 10.0)


def softmrf(problem: Problem, retention: float) -> Fit:
    """Iterates until the share `retention` of the nodes keeps its label."""
    graph, n_networks = problem.graph, problem.n_networks
    moved = problem.displacement or Displacement.none(problem.atlas)
    atlas, error, shares = moved.atlas, moved.error, moved.shares
    series, origins = problem.series, problem.coords
    if problem.coords is not None and moved.vectors.any():
        origins = problem.coords - moved.vectors
        # On a mesh, the nearest nodes can lie across a sulcus.
        if not is_mesh(graph):
            series = smooth_stretched(series, problem.coords, moved.vectors)
    networks, prior = _atlas_prior(atlas, graph, origins)
    # A walk of this many edges covers NEIGHBOURHOOD_MM, whatever the size of the voxels.
    n_steps = max(1, round((NEIGHBOURHOOD_MM / spacing(graph, problem.coords)) ** 2))

    p = np.zeros_like(prior)
    p[:, 0] = 1
    # The half-whitened series are never stored, since they would double the memory.
    projection, scales, dimension = half_whitening(series, shares)
    weights = scales * shares.astype(np.float32)
    sums = _sums(series, weights, networks, p, n_networks) @ projection
    kappa, anchors = evidence_weight(sums, shares.sum(), dimension), normalised(sums)
    labels, converged, iteration = atlas, False, 0
    while not converged and iteration < MAX_ITERATIONS:
        iteration += 1
        if iteration > 1:
            sums = _sums(series, weights, networks, p, n_networks) @ projection
        references = normalised(normalised(sums) + anchors) @ projection.T
        scores = _products(series, kappa * scales, networks, references)
        for _ in range(n_steps):
            p = _walk(p, networks, graph.indptr, graph.indices, graph.data, n_networks)
        scores += prior
        scores += COUPLING * p
        p = _softmax(scores)
        previous, labels = labels, networks[np.arange(len(p)), scores.argmax(axis=1)]
        converged = iteration >= MIN_ITERATIONS and np.mean(labels == previous) >= retention

    scores /= temperature(kappa, dimension, error).astype(np.float32)[:, None]
    p, used = _softmax(scores), networks >= 0
    starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(networks.dtype)
    probabilities = csr_array((p[used], networks[used], starts), (len(p), n_networks))
    return Fit(labels, iteration, bool(converged), probabilities)


def evidence_weight(sums: np.ndarray, n_nodes: float, dimension: float) -> float:
    """kappa, from each atlas network's sum of half-whitened series, (networks, components).

    It follows their von Mises-Fisher concentration, which grows with a scan's length and quality.
    """
    r = lengths(sums).sum() / n_nodes
    return float(np.interp(dimension * r / max(1 - r**2, 1e-6), CONCENTRATIONS, KAPPAS))


def temperature(kappa: float, dimension: float, error: np.ndarray) -> np.ndarray:
    """What the last scores are divided by, since mean-field updates are too sure of themselves.

    It changes no label. The constants calibrate the probabilities on simulated patients.
    """
    usual = 1.9 * (kappa / 20) ** 0.5 * (35 / max(dimension, 20)) ** 0.15
    return usual * np.hypot(1, error / np.interp(kappa, DOUBT_KAPPAS, DOUBTS_MM))


def _atlas_prior(
    atlas: np.ndarray, graph: csr_array, origins: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The networks near each node, with -1 to fill up, and the logarithm of their prior."""
    networks, distances = nearby_networks(atlas, graph, origins)
    return networks, np.where(networks >= 0, -distances / DECAY_MM, -np.inf)


def _softmax(scores: np.ndarray) -> np.ndarray:
    """Scores lie within ±50, so nothing overflows."""
    weights = np.exp(scores, dtype=np.float32)
    weights /= (weights @ np.ones(weights.shape[1], np.float32))[:, None]
    return weights


@kernel
def _sums(
    series: np.ndarray, scales: np.ndarray, networks: np.ndarray, p: np.ndarray, n_networks: int
) -> np.ndarray:
    """(networks, time) sums of the scaled series, weighted by the probabilities."""
    sums = np.zeros((n_networks, series.shape[1]), np.float32)
    for v in range(len(series)):
        for j in range(networks.shape[1]):
            if p[v, j] > 0:
                total, row, weight = sums[networks[v, j]], series[v], p[v, j] * scales[v]
                for t in range(len(row)):
                    total[t] += weight * row[t]
    return sums


@kernel
def _products(
    series: np.ndarray, scales: np.ndarray, networks: np.ndarray, references: np.ndarray
) -> np.ndarray:
    """Of each node's scaled series with the reference of each nearby network."""
    products = np.zeros(networks.shape, np.float32)
    for v in range(len(series)):
        for j in range(networks.shape[1]):
            if networks[v, j] >= 0:
                row, reference, product = series[v], references[networks[v, j]], np.float32(0)
                for t in range(len(row)):
                    product += row[t] * reference[t]
                products[v, j] = product * scales[v]
    return products


@kernel
def _walk(
    p: np.ndarray,
    networks: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    n_networks: int,
) -> np.ndarray:
    """The mean of each node's neighbours' probabilities. A node with none keeps its own."""
    moved = p.copy()
    # The last one takes the unused slots, which hold -1.
    around = np.zeros(n_networks + 1, np.float32)
    for v in range(len(p)):
        for j in range(networks.shape[1]):
            around[networks[v, j]] = 0
        total = 0.0
        for e in range(indptr[v], indptr[v + 1]):
            u, weight = indices[e], np.float32(weights[e])
            total += weights[e]
            for j in range(networks.shape[1]):
                around[networks[u, j]] += weight * p[u, j]
        if total > 0:
            for j in range(networks.shape[1]):
                moved[v, j] = around[networks[v, j]] / total
    return moved
