"""Agreement between a task's activation and the resting networks (Nandakumar 2018, section 3.2)."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from bids_mrfparc.methods.activation import seed_threshold
from bids_mrfparc.methods.signals import unit


def strongest_cluster(z: np.ndarray, graph: csr_array, min_nodes: int) -> np.ndarray:
    """The nodes of the significant cluster with the largest sum of z, if one has `min_nodes`."""
    above = np.flatnonzero(z > seed_threshold(z))
    if len(above) == 0:
        return above
    _, cluster = connected_components(graph[above][:, above], directed=False)
    mass = np.bincount(cluster, z[above]) * (np.bincount(cluster) >= min_nodes)
    return above[(cluster == mass.argmax()) & (mass.max() > 0)]


def concordance(seed_series: np.ndarray, references: np.ndarray) -> np.ndarray:
    """The correlation of each reference with the seed's mean resting series."""
    return unit(references) @ unit(seed_series.mean(axis=0, dtype=np.float64))
