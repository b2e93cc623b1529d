"""Looks up results in a template from the voxels of the participant's own T1w."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.sparse import csr_array

from bids_mrfparc.methods.compiled import kernel

from .grid import Grid, Volume
from .resampling import chunks
from .transforms import PointMap

_LATTICE_MM = 3
# More than a lattice cell can stretch to in the template.
_REACH_MM = 10


@dataclass(frozen=True)
class NativeLookup:
    """Where each native voxel that is near a result lies on the template's grid.

    Calling it gives the nearest voxel's value, so that 0 still means "not assessed".
    """

    grid: Grid
    nodes: np.ndarray  # flat indices on `grid`
    places: np.ndarray  # the same voxels, counted in the order of the grid's file
    sources: np.ndarray  # flat indices of the nearest voxels of the template's grid
    positions: np.ndarray  # (nodes, 3) fractional indices on the template's grid

    @classmethod
    def of(cls, grid: Grid, to_template: PointMap, support: Volume) -> "NativeLookup":
        """`support` is where any result is not 0. Only the voxels near it are mapped, for speed."""
        beside = ndimage.maximum_filter(support.data, 3).ravel()
        nodes, sources, positions = [], [], []
        for part in [np.empty(0, int), *chunks(_near(grid, to_template, support))]:
            points = to_template(grid.coordinates(part)) if len(part) else np.empty((0, 3))
            nearest = support.grid.nearest(points)
            kept = (nearest >= 0) & beside[nearest]
            nodes.append(part[kept])
            sources.append(nearest[kept])
            positions.append(support.grid.position(points[kept]).astype(np.float32))
        found = np.concatenate(nodes)
        return cls(grid, found, _places(grid, found), *map(np.concatenate, (sources, positions)))

    def only(self, kept: np.ndarray) -> "NativeLookup":
        """`kept` is True or False for each of its nodes."""
        arrays = self.nodes, self.places, self.sources, self.positions
        return NativeLookup(self.grid, *(array.compress(kept, axis=0) for array in arrays))

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return _scatter(self.grid, self.places, data.ravel()[self.sources])


class SmoothLookup:
    """Interpolates linearly among the template's `labelled` voxels, so that borders are not blocks.

    A native voxel gets a value if at least half of its weight falls on those voxels.
    """

    def __init__(self, lookup: NativeLookup, labelled: np.ndarray) -> None:
        corners, weights = linear_weights(lookup.positions, labelled.shape)
        weights *= labelled.ravel()[corners]
        total = weights @ np.ones(8, np.float32)
        kept = total >= 0.5
        self.grid, self.nodes, self.places = lookup.grid, lookup.nodes[kept], lookup.places[kept]
        self.corners, self.weights = corners.compress(kept, axis=0), weights.compress(kept, axis=0)
        self.weights /= total[kept, None]

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """A volume of probabilities on the template's grid, on the native grid."""
        return _scatter(self.grid, self.places, self._interpolate(data))

    def likeliest(self, probabilities: Iterable[np.ndarray], ids: np.ndarray) -> np.ndarray:
        """The label whose probability is largest after interpolation. Each has one volume."""
        labels = np.zeros(len(self.nodes), ids.dtype)
        highest = np.zeros(len(self.nodes), np.float32)
        for label, volume in zip(ids, probabilities, strict=True):
            values = self._interpolate(volume)
            labels[values > highest] = label
            np.maximum(highest, values, out=highest)
        return _scatter(self.grid, self.places, labels)

    def vote(self, labels: np.ndarray) -> np.ndarray:
        """As `likeliest`, for a map whose voxels each give their label the probability 1."""
        winners = _vote(labels.ravel().astype(np.int32), self.corners, self.weights)
        return _scatter(self.grid, self.places, winners.astype(labels.dtype))

    def _interpolate(self, data: np.ndarray) -> np.ndarray:
        starts = np.arange(0, self.corners.size + 1, 8, dtype=np.int32)
        parts = self.weights.ravel(), self.corners.ravel(), starts
        return csr_array(parts, (len(self.nodes), data.size)) @ data.ravel().astype(np.float32)


@kernel
def linear_weights(positions: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 8) flat indices of the voxels around (n, 3) fractional indices, and their weights."""
    corners = np.empty((len(positions), 8), np.int32)
    weights = np.empty((len(positions), 8), np.float32)
    for n in range(len(positions)):
        for corner in range(8):
            index, weight = 0, 1.0
            for axis in range(3):
                voxel = int(np.floor(positions[n, axis])) + (corner >> (2 - axis)) % 2
                weight *= 1 - abs(positions[n, axis] - voxel)
                index = index * shape[axis] + min(max(voxel, 0), shape[axis] - 1)
            corners[n, corner], weights[n, corner] = index, weight
    return corners, weights


def _places(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """Where the voxels with these flat indices come in the grid's file."""
    voxels, places, stride = np.unravel_index(nodes, grid.shape), np.zeros_like(nodes), 1
    for axis, sign in grid.orientation.astype(int):
        places += stride * (voxels[axis] if sign > 0 else grid.shape[axis] - 1 - voxels[axis])
        stride *= grid.shape[axis]
    return places


def _scatter(grid: Grid, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `Grid.scatter`, but laid out in memory as in the file, which makes it quick to write."""
    stored = np.zeros(np.prod(grid.shape), values.dtype)
    stored[places] = values
    shape = [grid.shape[axis] for axis in grid.orientation[:, 0].astype(int)]
    return grid.orient(stored.reshape(shape, order="F"))


@kernel
def _vote(labels: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    winners = np.zeros(len(corners), np.int32)
    for v in range(len(corners)):
        most = 0.0
        for candidate in corners[v]:
            support = 0.0
            for i in range(8):
                if labels[corners[v, i]] == labels[candidate]:
                    support += weights[v, i]
            if support > most:
                winners[v], most = labels[candidate], support
            if most > 0.5:
                break
    return winners


def _near(grid: Grid, to_template: PointMap, support: Volume) -> np.ndarray:
    """Flat indices of the native voxels that may land on `support`, from a coarse lattice."""
    step = np.maximum(1, _LATTICE_MM // grid.zooms).astype(int)
    lattice = Grid.of(
        tuple(np.ceil(grid.shape / step).astype(int)),
        grid.affine @ from_matvec(np.diag(step), (step - 1) / 2),
    )
    margin = np.ceil(_REACH_MM / support.grid.zooms).astype(int)
    wide = ndimage.maximum_filter(np.pad(support.data, margin[:, None]), 2 * margin + 1)
    around = Volume.of(wide, support.grid.affine @ from_matvec(np.eye(3), -margin))
    near = around.at(to_template(lattice.coordinates())).reshape(lattice.shape)
    for axis, size in enumerate(grid.shape):
        near = near.take(np.arange(size) // step[axis], axis)
    return np.flatnonzero(near)
