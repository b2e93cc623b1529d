"""Looks up results in a template from the voxels of the participant's own T1w."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from .grid import Grid, Volume
from .resampling import chunks
from .transforms import PointMap

_LATTICE_MM = 5
# More than a lattice cell can stretch to in the template.
_REACH_MM = 15


@dataclass(frozen=True)
class NativeLookup:
    """The nearest voxel of the template's grid for each native voxel that is near a result.

    Values are never blended: 0 means "not assessed", and probabilities must still agree with labels.
    """

    grid: Grid
    nodes: np.ndarray  # flat indices on `grid`
    sources: np.ndarray  # flat indices on the template's grid

    @classmethod
    def of(cls, grid: Grid, to_template: PointMap, support: Volume) -> "NativeLookup":
        """`support` is where any result is not 0. Mapping only the voxels near it saves most of the time."""
        step = np.maximum(1, _LATTICE_MM // grid.zooms).astype(int)
        lattice = Grid.of(
            tuple(-(-np.array(grid.shape) // step)),
            grid.affine @ from_matvec(np.diag(step), (step - 1) / 2),
        )
        margin = np.ceil(_REACH_MM / support.grid.zooms).astype(int)
        distance = ndimage.distance_transform_edt(
            ~np.pad(support.data, margin[:, None]), support.grid.zooms
        )
        around = Volume.of(
            distance <= _REACH_MM, support.grid.affine @ from_matvec(np.eye(3), -margin)
        )
        near = around.at(to_template(lattice.coordinates())).reshape(lattice.shape)
        nodes = np.flatnonzero(
            near[np.ix_(*(np.arange(n) // s for n, s in zip(grid.shape, step, strict=True)))]
        )
        parts = [
            support.grid.nearest(to_template(grid.coordinates(part))) for part in chunks(nodes)
        ]
        sources = np.concatenate([nodes[:0], *parts])
        kept = (sources >= 0) & support.data.ravel()[sources]
        return cls(grid, nodes[kept], sources[kept])

    def without(self, mask: np.ndarray) -> "NativeLookup":
        kept = ~mask.ravel()[self.nodes]
        return NativeLookup(self.grid, self.nodes[kept], self.sources[kept])

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return self.grid.scatter(self.nodes, data.ravel()[self.sources])
