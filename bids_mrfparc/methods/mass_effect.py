"""Estimates how far lesions have pushed or pulled the cortex, from the signal beside them.

A candidate displacement says where each piece of tissue came from, and so which networks the atlas
expects of it. Its likelihood is how well the tissue follows those networks, whose signals are taken
from far away.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import softmax

from .fit import Displacement
from .pushes import Pushes, cells, mean_by_cell, separate_lesions
from .softmrf import evidence_weight
from .whitening import at_length_one, half_whiten

# Before the data are seen: the odds that a lesion has moved anything, and the spread of the amount.
PRIOR_ODDS, PRIOR_MM = 0.25, 12.0
# The atlas stays where it is unless a movement is more probable than this.
CLEAR = 0.8
# The tissue within EVIDENCE_MM of a lesion is pooled in cubes. So many of them count as one
# observation, because smoothing and a person's own departures from the atlas span several.
EVIDENCE_MM, CUBE_MM, CUBES_PER_OBSERVATION = 45.0, 5.0, 16
# The networks' signals come mostly from beyond this distance.
FAR_MM = 30.0
# A true displacement departs from the best candidate by about this share of its length.
MISFIT = 0.3
_LATTICE_MM = 3.0
_HEAD_MM = 400.0
# Borders are never exactly the atlas's, so it is read at these offsets too, in mm.
_CORNERS = 2.0 * np.argwhere(np.ones((2, 2, 2))) - 1
_OFFSETS = np.vstack([np.zeros((1, 3)), 3 * np.eye(3), -3 * np.eye(3), 3 * _CORNERS])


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
        vectors, error = np.zeros((len(coords), 3)), np.zeros(len(coords))
        distance = self.pushes.distance(coords)
        near = np.flatnonzero(np.isfinite(distance))
        lengths = self.pushes.lengths(distance[near])
        error[near] = (1 + MISFIT**2) * lengths**2 @ self.posterior
        if self.moved:
            for i, outward in enumerate(self.pushes.outward(coords[near])):
                weights = self.posterior * (self.pushes.directions == i)
                vectors[near] += (lengths @ weights)[:, None] * outward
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

    def displacement(self, atlas: np.ndarray, coords: np.ndarray) -> Displacement:
        """For nodes that have these labels in the atlas, and these (n, 3) coordinates."""
        vectors, error = self.at(coords)
        labels, moved = atlas.copy(), vectors.any(axis=1)
        if moved.any():
            origin = coords[moved] - vectors[moved]
            labels[moved] = self.atlas_labels[KDTree(self.atlas_coords).query(origin)[1]]
        return Displacement(vectors, labels, error)


def estimate_mass_effect(
    series: np.ndarray,
    labels: np.ndarray,
    coords: np.ndarray,
    lesion: np.ndarray,
    atlas_labels: np.ndarray,
    atlas_coords: np.ndarray,
) -> MassEffect:
    """From the centred (nodes, time) series of nodes with these atlas `labels`, counted from 0.

    `coords`, `lesion` and `atlas_coords` are (n, 3) points in mm. The atlas should be whole, with
    its part under the lesion: pushed tissue came from there.
    """
    effect = MassEffect([], atlas_coords, atlas_labels)
    if not len(lesion) or np.ptp(np.vstack([lesion, atlas_coords]), axis=0).max() > _HEAD_MM:
        return effect
    candidates = [Pushes.of(points) for points in separate_lesions(lesion)]
    if not candidates or not len(series):
        return effect

    distances = [pushes.distance(coords) for pushes in candidates]
    features, dimension = half_whiten(series)
    n_networks = int(atlas_labels.max()) + 1
    kappa = evidence_weight(features, dimension, labels.astype(np.int32), n_networks)
    farness = 1 - np.exp(-((np.min(distances, axis=0) / FAR_MM) ** 2))
    members = (farness.astype(np.float32), (labels, np.arange(len(labels))))
    references = at_length_one(csr_array(members, (n_networks, len(labels))) @ features)
    lookup = _AtlasLookup(atlas_coords, atlas_labels)
    for pushes, distance in zip(candidates, distances, strict=True):
        near = np.flatnonzero(distance <= EVIDENCE_MM)
        if len(near):
            cube = cells(coords[near], CUBE_MM)
            cosines = mean_by_cell(features[near], cube) @ references.T
            # Half of kappa is about what is left of it in softmrf's calibrated probabilities.
            likelihoods = np.exp(kappa / 2 * cosines)
            centres = mean_by_cell(coords[near], cube)
            start = centres - effect.at(centres)[0]
            posterior = _posterior(pushes, centres, start, likelihoods, lookup)
            effect.lesions.append(LesionEffect(pushes, posterior))
    return effect


class _AtlasLookup:
    """The atlas's nearest label to any point, from a lattice."""

    def __init__(self, coords: np.ndarray, labels: np.ndarray) -> None:
        self.corner = coords.min(axis=0)
        position = (coords - self.corner) / _LATTICE_MM
        index = np.rint(position).astype(int)
        lattice = np.full(index.max(axis=0) + 1, -1, np.int32)
        # The point nearest to a cell's centre is written last, whatever the order of the nodes.
        order = np.lexsort((labels, -np.linalg.norm(position - index, axis=1).round(3)))
        lattice[tuple(index[order].T)] = labels[order]
        nearest = ndimage.distance_transform_edt(
            lattice < 0, return_distances=False, return_indices=True
        )
        self.labels = lattice[tuple(nearest)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        index = np.rint((points - self.corner) / _LATTICE_MM).astype(int)
        flat = np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), self.labels.shape, "clip")
        return self.labels.ravel()[flat]


def _posterior(
    pushes: Pushes,
    centres: np.ndarray,
    start: np.ndarray,
    likelihoods: np.ndarray,
    lookup: _AtlasLookup,
) -> np.ndarray:
    """Of each candidate. `start` is where the cubes were before the larger lesions moved them."""

    def log_likelihood(origin: np.ndarray) -> float:
        expected = lookup(origin[:, None] + _OFFSETS)
        fit = np.take_along_axis(likelihoods, expected, axis=1).mean(axis=1)
        return np.log(fit).sum() / CUBES_PER_OBSERVATION

    outward, lengths = pushes.outward(centres), pushes.lengths(pushes.distance(centres))
    fits = [
        log_likelihood(start - length[:, None] * outward[direction])
        for length, direction in zip(lengths.T, pushes.directions, strict=True)
    ]
    prior = PRIOR_ODDS * softmax(-0.5 * (pushes.amounts / PRIOR_MM) ** 2)
    return softmax(np.append(fits + np.log(prior), log_likelihood(start)))[:-1]
