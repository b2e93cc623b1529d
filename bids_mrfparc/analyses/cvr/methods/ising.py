"""The Ising field's partition function Z (Vincent 2013, eq. 2), by path sampling."""

import numpy as np
from scipy.sparse import csr_array

from bids_mrfparc.methods.compiled import kernel

BETA_MAX = 1.5
_GRID = np.linspace(0, BETA_MAX, 31)
_FINE = np.linspace(0, BETA_MAX, 301)


def log_partition(graph: csr_array, rng: np.random.Generator, sweeps: int = 50) -> np.ndarray:
    """log Z(beta) - log Z(0), at even steps from 0 to BETA_MAX.

    Its slope is the expected number of neighbours that agree, which is sampled on a coarser grid.
    """
    slope = np.interp(_FINE, _GRID, _agreements(graph.indptr, graph.indices, _GRID, sweeps, rng))
    return np.append(0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(_FINE)))


@kernel
def _agreements(
    indptr: np.ndarray,
    indices: np.ndarray,
    betas: np.ndarray,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Starts ordered and lowers beta: raising it would leave domain walls behind."""
    spins, means = np.ones(len(indptr) - 1), np.zeros(len(betas))
    agreeing = len(indices) / 2
    for step in range(len(betas) - 1, -1, -1):
        for sweep in range(-sweeps // 5, sweeps):
            for j in range(len(spins)):
                field = 0.0
                for k in range(indptr[j], indptr[j + 1]):
                    field += spins[indices[k]]
                spin = 1.0 if rng.random() * (1 + np.exp(-betas[step] * field)) < 1 else -1.0
                agreeing += (spin - spins[j]) / 2 * field
                spins[j] = spin
            if sweep >= 0:
                means[step] += agreeing / sweeps
    return means
