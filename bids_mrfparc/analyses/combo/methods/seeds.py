"""The seed regions, made from an atlas in place of the paper's own."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

LEFT, MIDLINE, RIGHT = -1, 0, 1
LEAST_SEED_ML = 1.0
# The foot area shares the hand's network, and lies this close to the midline.
FOOT_WITHIN_MM = 20


@dataclass(frozen=True)
class Seeds:
    """Connected parts of networks, each in one hemisphere."""

    of_node: np.ndarray  # (nodes,) the seed that each lies in, or -1
    network: np.ndarray  # (seeds,)
    side: np.ndarray  # (seeds,) LEFT or RIGHT


def hemisphere(coords: np.ndarray) -> np.ndarray:
    """LEFT, MIDLINE or RIGHT for (n, 3) points in RAS mm."""
    return np.sign(coords[:, 0].round(2)).astype(np.int8)


def find_seeds(
    networks: np.ndarray, side: np.ndarray, sizes: np.ndarray, edges: np.ndarray
) -> Seeds:
    """The parts of at least LEAST_SEED_ML, or else a network's largest in that hemisphere.

    `networks` counts from 0, and is -1 at nodes that must not be seeds. `sizes` are in ml.
    """
    networks = np.where(side == MIDLINE, -1, networks)
    a, b = edges.T
    joined = (networks[a] == networks[b]) & (side[a] == side[b])
    graph = csr_array((np.ones(joined.sum(), bool), (a[joined], b[joined])), (len(side), len(side)))
    _, part_of_node = connected_components(graph, directed=False)

    _, first_node = np.unique(part_of_node, return_index=True)
    part_network, part_side = networks[first_node], side[first_node]
    part_ml = np.bincount(part_of_node, sizes)
    kept = np.zeros(len(part_ml), bool)
    for network in np.unique(networks[networks >= 0]):
        for own_side in (LEFT, RIGHT):
            own = (part_network == network) & (part_side == own_side)
            kept |= own & (part_ml >= min(LEAST_SEED_ML, part_ml[own].max(initial=0)))
    seed_of_part = np.where(kept, np.cumsum(kept) - 1, -1)
    return Seeds(seed_of_part[part_of_node].astype(np.int32), part_network[kept], part_side[kept])
