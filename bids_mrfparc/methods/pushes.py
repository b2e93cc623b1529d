"""The shapes of displacement that a lesion may have caused.

Each is `amount × exp(-distance / decay) × direction`. A negative amount is a cavity's pull.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from .lattice import Distance, cells, mean_by_cell
from .signals import blocks, normalised

AMOUNTS_MM = (-15, -12, -9, -6, -3, 3, 6, 9, 12, 15, 18, 21)
DECAYS_MM = (12, 24, 48)
# Each part of the lesion pushes with its distance to the minus this power. With 0, all parts count
# alike, and the direction is away from the middle. With 5, it is away from the nearest edge.
POWERS = (0, 5)
# Nothing moves beyond this distance from a lesion.
REACH_MM = 70.0
# Template white matter this near to a lesion may be pushed cortex. Less, beside a small one.
RIM_MM, RIM_PER_RADIUS = 10.0, 0.7
# Parts of a mask that touch on a lattice this coarse are one lesion.
_GAP_MM = 6.0
_LEAST_RADIUS_MM = 5.0
_MAX_SOURCES = 300


@dataclass(frozen=True)
class Pushes:
    """One lesion's candidates, each with an amount in mm, a decay in mm and an index to POWERS."""

    points: np.ndarray  # (n, 3), the lesion in mm
    distance: Distance  # to the lesion, as far as REACH_MM
    amounts: np.ndarray
    decays: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Pushes":
        # Tissue cannot have come from much beyond the lesion's middle.
        amounts = [amount for amount in AMOUNTS_MM if abs(amount) <= 1.5 * radius(points)]
        candidates = np.array(list(product(amounts, DECAYS_MM, range(len(POWERS)))))
        return cls(points, Distance(points, REACH_MM), *candidates.T)

    def lengths(self, distance: np.ndarray) -> np.ndarray:
        """(n, candidates) signed lengths in mm of the displacement at these finite distances."""
        return self.amounts * fall_off(distance[:, None], self.decays)

    def outward(self, coords: np.ndarray) -> np.ndarray:
        """(POWERS, n, 3) unit vectors that point away from the lesion."""
        size = _GAP_MM
        while (cell := cells(self.points, size)).max() >= _MAX_SOURCES:
            size *= 1.25
        sources, mass = mean_by_cell(self.points, cell), np.bincount(cell)
        outward = np.empty((len(POWERS), len(coords), 3))
        for rows in blocks(len(coords), len(sources)):
            squares = cdist(coords[rows], sources, "sqeuclidean") + size**2
            for i, power in enumerate(POWERS):
                weights = mass / np.sqrt(squares) ** (power + 1)
                away = coords[rows] * weights.sum(axis=1, keepdims=True) - weights @ sources
                outward[i, rows] = normalised(away)
        return outward


def fall_off(distance: np.ndarray, decay: np.ndarray | float) -> np.ndarray:
    """From 1 at the lesion's edge to 0 at REACH_MM."""
    return np.exp(-distance / decay) * (1 - (distance / REACH_MM) ** 4)


def in_rim(lesion: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """True at the `coords` that lie just outside a lesion. Both are (n, 3) points in mm."""
    near = np.zeros(len(coords), bool)
    for points in separate_lesions(lesion):
        width = min(RIM_MM, RIM_PER_RADIUS * radius(points))
        near |= np.isfinite(Distance(points, width).at(coords))
    return near


def separate_lesions(points: np.ndarray) -> list[np.ndarray]:
    """The (n, 3) points of each lesion that is large enough to move tissue, the largest first."""
    if not len(points):
        return []
    index = np.floor((points - points.min(axis=0)) / _GAP_MM).astype(int)
    lattice = np.zeros(index.max(axis=0) + 1, bool)
    lattice[tuple(index.T)] = True
    parts, n_parts = ndimage.label(lattice, np.ones((3, 3, 3)))
    part = parts[tuple(index.T)]
    lesions = [points[part == number] for number in range(1, n_parts + 1)]
    large = [lesion for lesion in lesions if radius(lesion) >= _LEAST_RADIUS_MM]
    return sorted(large, key=len, reverse=True)


def radius(points: np.ndarray) -> float:
    """That of a ball with the same spread."""
    return float(np.sqrt(points.var(axis=0).sum() * 5 / 3))
