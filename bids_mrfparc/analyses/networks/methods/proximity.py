"""Where each network lies, against the lesion, the midline and the atlas. NaN if it is lost."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bids_mrfparc.methods.signals import mean_by_label

MARGIN_MM = 10.0
NEAR_MM = 20.0
# Broca's and Wernicke's areas, and their mirror images: the right hemisphere can be dominant.
_LANGUAGE_SITES = np.array([[-50, 22, 12], [-56, -42, 8], [50, 22, 12], [56, -42, 8]])
_SITE_MM, _SITE_SHARE = 12.0, 0.2


def lesion_measures(
    labels: np.ndarray, sizes: np.ndarray, distance: np.ndarray, n_networks: int
) -> np.ndarray:
    """Each network's least distance to the lesion, and its size within MARGIN_MM of it."""
    least = np.full(n_networks, np.inf, distance.dtype)
    np.minimum.at(least, labels, distance)
    within = np.bincount(labels, sizes * (distance <= MARGIN_MM), n_networks)
    return np.where(np.isfinite(least), [least, within], np.nan)


def laterality(labels: np.ndarray, sizes: np.ndarray, x: np.ndarray, n_networks: int) -> np.ndarray:
    """(left - right) / (left + right) of each network's size."""
    left, right = (np.bincount(labels, sizes * side, n_networks) for side in (x < -0.01, x > 0.01))
    with np.errstate(invalid="ignore"):
        return (left - right) / (left + right)


def displacement(
    labels: np.ndarray, coords: np.ndarray, atlas: np.ndarray, atlas_coords: np.ndarray
) -> np.ndarray:
    """Each node's distance to the nearest point that the atlas gives its label."""
    distance = np.zeros(len(labels))
    for k in np.unique(labels):
        tree = KDTree(atlas_coords[atlas == k], balanced_tree=False, compact_nodes=False)
        distance[labels == k] = tree.query(coords[labels == k])[0]
    return distance


def near_and_far(
    values: np.ndarray, labels: np.ndarray, distance: np.ndarray, n_networks: int
) -> list[np.ndarray]:
    """Each network's mean within NEAR_MM of the lesion, and beyond."""
    return [
        mean_by_label(values[part], labels[part], n_networks)
        for part in (distance <= NEAR_MM, distance > NEAR_MM)
    ]


def language_networks(labels: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """The labels that hold a good share of the cortex at a classical language site."""
    found = []
    for distance in cdist(_LANGUAGE_SITES, coords):
        present, counts = np.unique(labels[distance <= _SITE_MM], return_counts=True)
        found.append(present[counts >= _SITE_SHARE * counts.sum()])
    return np.unique(np.concatenate(found))
