"""Estimates how far lesions have pushed or pulled the cortex, from the signal beside them.

A candidate displacement says where each piece of tissue came from, and so which networks the atlas
expects of it. Its likelihood is how well the tissue follows those networks, whose signals are taken
from far away.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import softmax

from .fit import Displacement
from .lattice import NearestLabel, cells, extent, mean_by_cell
from .pushes import REACH_MM, Pushes, fall_off, separate_lesions
from .signals import lengths, normalised, sum_by_label
from .softmrf import evidence_weight
from .stretch import shares_of
from .whitening import half_whiten

# Before the data are seen: the odds that a lesion has moved anything, and the spread of the amount.
PRIOR_ODDS, PRIOR_MM = 0.25, 12.0
# The atlas stays where it is unless a movement is more probable than this.
CLEAR = 0.8
# The tissue is pooled in cubes, and those within EVIDENCE_MM of a lesion are the evidence. So many
# count as one observation, because smoothing and a person's departures from the atlas span several.
EVIDENCE_MM, CUBE_MM, CUBES_PER_OBSERVATION = 45.0, 5.0, 16
# The networks' signals come mostly from beyond this distance. Tissue that helps to make a signal
# follows it, and so would seem not to have moved.
FAR_MM = 45.0
# A true displacement departs from the best candidate by about this share of its length.
MISFIT = 0.4
# A movement this small at the lesion's edge, with this decay, cannot be told from none.
UNSEEN_MM, UNSEEN_DECAY_MM = 4.0, 24.0
_HEAD_MM = 400.0
# The lesion has taken the atlas's points that lie this near to it.
_TAKEN_MM = 3.0


@dataclass(frozen=True)
class LesionEffect:
    """One lesion's candidates, and their posterior probabilities. No movement has the rest."""

    pushes: Pushes
    posterior: np.ndarray

    @property
    def probability(self) -> float:
        """That the lesion has moved the tissue at all."""
        return float(self.posterior.sum())

    @property
    def moved(self) -> bool:
        return self.probability > CLEAR

    @property
    def edge_mm(self) -> float:
        """The estimate at CUBE_MM from the lesion. Outward is positive."""
        if not self.moved:
            return 0.0
        return float(self.pushes.lengths(np.array([CUBE_MM]))[0] @ self.posterior)

    def at(self, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) estimate at these points, and its mean squared error, in mm and mm²."""
        distance, knots = self.pushes.distance.at(coords), np.arange(0, REACH_MM + 0.1, 0.25)
        each = self.pushes.lengths(knots)
        unseen = UNSEEN_MM * fall_off(knots, UNSEEN_DECAY_MM)
        squares = (1 + MISFIT**2) * each**2 @ self.posterior + (1 - self.probability) * unseen**2
        error = np.interp(distance, knots, squares)
        vectors = np.zeros((len(coords), 3))
        if not self.moved:
            return vectors, error
        near = np.flatnonzero(np.isfinite(distance))
        for i, outward in enumerate(self.pushes.outward(coords[near])):
            mean = each @ (self.posterior * (self.pushes.directions == i))
            vectors[near] += np.interp(distance[near], knots, mean)[:, None] * outward
        return vectors, error - np.vecdot(vectors, vectors)


@dataclass(frozen=True)
class MassEffect:
    """What all lesions together have done to an atlas, given as (n, 3) points in mm with labels."""

    lesions: list[LesionEffect]
    atlas_coords: np.ndarray
    atlas_labels: np.ndarray

    def at(self, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) displacement of the tissue now at these points, and its (n,) error, in mm."""
        vectors, error = np.zeros((len(coords), 3)), np.zeros(len(coords))
        for lesion in self.lesions:
            own_vectors, own_error = lesion.at(coords)
            vectors += own_vectors
            error += own_error
        return vectors, np.sqrt(np.maximum(error, 0))

    @property
    def moved(self) -> bool:
        return any(lesion.moved for lesion in self.lesions)

    def came_from_atlas(self, coords: np.ndarray, slack_mm: float) -> np.ndarray:
        """True at the (n, 3) points that were moved from the atlas, to within the error."""
        vectors, error = self.at(coords)
        gap = self._atlas_tree.query(coords - vectors)[0]
        return (lengths(vectors) > 0) & (gap <= error + slack_mm)

    def displacement(self, atlas: np.ndarray, coords: np.ndarray) -> Displacement:
        """For nodes that have these labels in the atlas, and these (n, 3) coordinates."""
        vectors, error = self.at(coords)
        labels, shares, moved = atlas.copy(), np.ones(len(atlas)), lengths(vectors) > 0
        if moved.any():
            origins = coords[moved] - vectors[moved]
            labels[moved] = self.atlas_labels[self._atlas_tree.query(origins)[1]]
            shares[moved] = shares_of(self._moved_cortex(coords[moved]), origins)
        return Displacement(vectors, labels, error, shares)

    def _moved_cortex(self, coords: np.ndarray) -> np.ndarray:
        """The atlas's points at these nodes and under the lesions: not those without signal."""
        gap, nearest = self._atlas_tree.query(coords, distance_upper_bound=0.1)
        wanted = np.zeros(len(self.atlas_coords), bool)
        wanted[nearest[np.isfinite(gap)]] = True
        for lesion in self.lesions:
            if lesion.moved:
                wanted |= lesion.pushes.distance.at(self.atlas_coords) <= _TAKEN_MM
        return self.atlas_coords[wanted]

    @cached_property
    def _atlas_tree(self) -> KDTree:
        return KDTree(self.atlas_coords, balanced_tree=False)


def estimate_mass_effect(
    series: np.ndarray,
    labels: np.ndarray,
    coords: np.ndarray,
    lesion: np.ndarray,
    atlas_labels: np.ndarray,
    atlas_coords: np.ndarray,
) -> MassEffect:
    """From the centred (nodes, time) series of nodes with these atlas `labels`, counted from 0.

    A node outside the atlas has -1: it is evidence, but no part of a network's signal. `coords`,
    `lesion` and `atlas_coords` are (n, 3) points in mm. The atlas should be whole, with its part
    under the lesion: pushed tissue came from there.
    """
    effect = MassEffect([], atlas_coords, atlas_labels)
    if (
        not len(lesion)
        or np.ptp(extent(np.vstack([lesion, atlas_coords])), axis=0).max() > _HEAD_MM
    ):
        return effect
    candidates = [Pushes.of(points) for points in separate_lesions(lesion)]
    if not candidates or not (labels >= 0).any():
        return effect

    cube, atlas = cells(coords, CUBE_MM), NearestLabel(atlas_coords, atlas_labels)
    centres, in_atlas = mean_by_cell(coords, cube), np.bincount(cube, labels >= 0)
    weights = (1 / (lengths(series) * np.bincount(cube)[cube])).astype(series.dtype)
    pooled = csr_array((weights, (cube, np.arange(len(cube))))) @ series
    features, dimension = half_whiten(pooled)
    # A cube whose nodes disagree says less.
    features *= lengths(pooled)[:, None]

    n_networks, networks = int(atlas_labels.max()) + 1, atlas.at(centres).astype(np.int32)
    sums = sum_by_label(features, np.where(in_atlas > 0, networks, -1), n_networks)
    kappa = evidence_weight(sums, (in_atlas > 0).sum(), dimension)
    distances = [pushes.distance.at(centres) for pushes in candidates]
    farness = 1 - np.exp(-((np.min(distances, axis=0) / FAR_MM) ** 4))
    members = (farness * in_atlas).astype(np.float32), (networks, np.arange(len(centres)))
    references = normalised(csr_array(members, (n_networks, len(centres))) @ features)
    for pushes, distance in zip(candidates, distances, strict=True):
        if (near := distance <= EVIDENCE_MM).any():
            # Half of kappa is about what is left of it in softmrf's calibrated probabilities.
            likelihoods = np.exp(kappa / 2 * features[near] @ references.T)
            start = centres[near] - effect.at(centres[near])[0]
            posterior = _posterior(pushes, centres[near], start, likelihoods, atlas)
            effect.lesions.append(LesionEffect(pushes, posterior))
    return effect


def _posterior(
    pushes: Pushes,
    centres: np.ndarray,
    start: np.ndarray,
    likelihoods: np.ndarray,
    atlas: NearestLabel,
) -> np.ndarray:
    """Of each candidate. `start` is where the cubes were before the larger lesions moved them."""
    rows = np.arange(len(centres)) * likelihoods.shape[1]

    def log_likelihood(origin: np.ndarray) -> float:
        # Borders are never exactly the atlas's, so it is read around each origin too.
        fit = likelihoods.take(atlas.around(origin) + rows).mean(axis=0, dtype=float)
        return np.log(fit).sum() / CUBES_PER_OBSERVATION

    outward, each = pushes.outward(centres), pushes.lengths(pushes.distance.at(centres))
    fits = [
        log_likelihood(start - length[:, None] * outward[direction])
        for length, direction in zip(each.T, pushes.directions, strict=True)
    ]
    prior = PRIOR_ODDS * softmax(-0.5 * (pushes.amounts / PRIOR_MM) ** 2)
    return softmax(np.append(fits + np.log(prior), log_likelihood(start)))[:-1]
