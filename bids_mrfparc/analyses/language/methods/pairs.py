"""Pairs each node of the language regions with its twin in the other hemisphere.

Everything about the side is computed on whole pairs. So the two hemispheres always bring the same
amount of the same places, whatever the atlas, the lesion or the field of view have removed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

REGIONS = ("frontal", "temporal")
HEMISPHERES = ("left", "right")
# A node whose mirror image lies farther than this from any node has no twin.
TWIN_MM = 4.0
# Smoothing leaves far fewer independent places than this.
MAX_PAIRS = 2500
# The pairs in one cube of this size count as one place, when places are resampled.
PATCH_MM = 15.0


@dataclass(frozen=True)
class Pairs:
    nodes: np.ndarray  # (pairs, 2): the left node, then the right one
    region: np.ndarray  # (pairs,), its place in REGIONS
    patch: np.ndarray  # (pairs,), numbered from 0

    def __getitem__(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(self.nodes[chosen], self.region[chosen], self.patch[chosen])

    def __len__(self) -> int:
        return len(self.nodes)

    def of(self, region: str) -> np.ndarray:
        """True at the pairs of one of REGIONS, or of "all"."""
        if region == "all":
            return np.ones(len(self), bool)
        return self.region == REGIONS.index(region)


def mirror_pairs(nodes: np.ndarray, coords: np.ndarray, region: np.ndarray) -> Pairs:
    """Of nodes with (n, 3) RAS coordinates in mm, each in one of REGIONS, by its number."""
    # A header's rounding error must not break ties in distance.
    folded = np.column_stack([np.abs(coords[:, 0]), coords[:, 1:]]).round(2)
    left, right = np.flatnonzero(coords[:, 0] < 0), np.flatnonzero(coords[:, 0] > 0)
    from_left, from_right = _twins(left, right, folded), _twins(right, left, folded)
    rows = np.unique(np.vstack([from_left, from_right[:, ::-1]]), axis=0)
    rows = rows[region[rows[:, 0]] == region[rows[:, 1]]]
    if len(rows) > MAX_PAIRS:
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), MAX_PAIRS, replace=False))]
    cubes = np.floor(folded[rows].mean(axis=1) / PATCH_MM)
    patch = np.unique(cubes, axis=0, return_inverse=True)[1].ravel()
    return Pairs(nodes[rows], region[rows[:, 0]], patch)


def _twins(own: np.ndarray, others: np.ndarray, folded: np.ndarray) -> np.ndarray:
    distance, nearest = KDTree(folded[others]).query(folded[own])
    near = distance <= TWIN_MM
    return np.column_stack([own[near], others[nearest[near]]])
