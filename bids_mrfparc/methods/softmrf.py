"""Soft labels by mean-field updates of evidence, an atlas prior and the neighbours' opinion.

    log p(v, k) = -kappa log |y_v - m_k|² - d(v, k) / decay(v) + COUPLING p(neighbours of v, k) + constant

y_v is the node's series at length 1, and m_k the mean of those under the probabilities p. The first term is
a Gaussian likelihood with each node's own noise variance integrated out, so a clean node counts for more.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from .compiled import kernel
from .fit import MAX_ITERATIONS, Fit, Problem
from .nearby import nearby_networks, spacing
from .signals import effective_length, lengths

# kappa is EVIDENCE times the cube root of the effective number of time points. It would be half that number if
# the model were true, but a real node mixes networks, and more data do not average that out.
EVIDENCE = 1.7
DECAY_MM = 4.5
COUPLING = 0.75
NEIGHBOURHOOD_MM = 2.0
# At the lesion's edge the prior reaches this much farther, since tissue is displaced there.
LOOSENING, LOOSENING_MM = 0.5, 15.0
# The labels can stand still while the references are still leaving the atlas.
MIN_ITERATIONS = 4
_LEAST_RESIDUAL = 1e-3


def softmrf(problem: Problem, retention: float) -> Fit:
    series, graph = problem.series, problem.graph
    networks, distances = nearby_networks(problem.atlas, graph, problem.coords)
    decay = np.full(len(series), DECAY_MM)
    if problem.lesion_distance is not None:
        decay *= 1 + LOOSENING * np.exp(-problem.lesion_distance / LOOSENING_MM)
    prior = np.where(networks >= 0, -distances / decay[:, None], -np.inf).astype(np.float32)
    kappa = EVIDENCE * effective_length(series) ** (1 / 3)
    # A walk of this many edges covers NEIGHBOURHOOD_MM, whatever the size of the voxels.
    walk = (NEIGHBOURHOOD_MM / spacing(graph, problem.coords)) ** 2
    n_steps = math.ceil(walk - 0.01)

    length, rows = np.maximum(lengths(series), 1e-30), np.arange(len(series))
    p, used = np.zeros_like(prior), networks >= 0
    p[:, 0] = 1
    labels, converged, iteration = problem.atlas, False, 0
    while not converged and iteration < MAX_ITERATIONS:
        iteration += 1
        mass = np.bincount(networks[used], p[used], problem.n_networks).astype(np.float32)
        means = (
            _sums(series, length, networks, p, problem.n_networks)
            / np.maximum(mass, 1e-12)[:, None]
        )
        for _ in range(n_steps):
            p = _walk(
                p,
                networks,
                graph.indptr,
                graph.indices,
                graph.data,
                walk / n_steps,
                problem.n_networks,
            )
        products = _products(series, networks, means) / length[:, None]
        residuals = np.maximum(
            1 - 2 * products + np.vecdot(means, means)[networks], _LEAST_RESIDUAL
        )
        p = _normalised(
            np.exp(-np.float32(kappa) * np.log(residuals) + prior + COUPLING * p, dtype=np.float64)
        )
        previous, labels = labels, networks[rows, p.argmax(axis=1)]
        converged = iteration >= MIN_ITERATIONS and np.mean(labels == previous) >= retention

    starts = np.append(0, np.cumsum(used.sum(axis=1)))
    return Fit(
        labels,
        iteration,
        bool(converged),
        csr_array((p[used], networks[used], starts), (len(p), len(means))),
    )


def _normalised(weights: np.ndarray) -> np.ndarray:
    return (weights / (weights @ np.ones(weights.shape[1]))[:, None]).astype(np.float32)


@kernel
def _sums(
    series: np.ndarray, length: np.ndarray, networks: np.ndarray, p: np.ndarray, n_networks: int
) -> np.ndarray:
    """(networks, time) weighted sums of the series at length 1."""
    sums = np.zeros((n_networks, series.shape[1]), np.float32)
    for v in range(len(series)):
        for j in range(networks.shape[1]):
            if networks[v, j] >= 0:
                total, row, weight = sums[networks[v, j]], series[v], p[v, j] / length[v]
                for t in range(len(row)):
                    total[t] += weight * row[t]
    return sums


@kernel
def _products(series: np.ndarray, networks: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Of each node's series with the mean of each nearby network."""
    products = np.zeros(networks.shape, np.float32)
    for v in range(len(series)):
        for j in range(networks.shape[1]):
            if networks[v, j] >= 0:
                row, mean, product = series[v], means[networks[v, j]], np.float32(0)
                for t in range(len(row)):
                    product += row[t] * mean[t]
                products[v, j] = product
    return products


@kernel
def _walk(
    p: np.ndarray,
    networks: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    rate: float,
    n_networks: int,
) -> np.ndarray:
    """Moves each node's probabilities by `rate` towards the mean of its neighbours'."""
    moved = p.copy()
    around = np.zeros(
        n_networks + 1, np.float32
    )  # The last one takes the unused slots, which hold -1.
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
                moved[v, j] += rate * (around[networks[v, j]] / total - p[v, j])
    return moved
