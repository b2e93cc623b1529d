"""A voxel grid, always in RAS order, so that no result depends on a file's order of axes."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from bids_mrfparc.formats.images import Image, read_volume
from bids_mrfparc.methods.graph import voxel_edges

TOLERANCE_MM = 0.01
# Added before rounding, so that a point midway between two voxels does not hang on rounding error.
_NUDGE = 1e-3
_CHUNK = 2**14  # points, which then stay in the processor's cache


@dataclass(frozen=True)
class Grid:
    """Three axes in RAS order. `affine` is (4, 4), from voxel indices to mm."""

    shape: tuple[int, ...]
    affine: np.ndarray
    orientation: np.ndarray  # from the file's axes to ours

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: np.ndarray) -> "Grid":
        orientation = orientations.io_orientation(affine)
        ordered = tuple(int(shape[axis]) for axis in np.argsort(orientation[:, 0]))
        return cls(ordered, affine @ orientations.inv_ornt_aff(orientation, shape), orientation)

    @property
    def zooms(self) -> np.ndarray:
        return voxel_sizes(self.affine)

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.affine))) / 1000

    def sizes(self, nodes: np.ndarray) -> np.ndarray:
        """In ml."""
        return np.full(len(nodes), self.voxel_ml)

    def matches(self, other: "Grid") -> bool:
        if self.shape != other.shape:
            return False
        corners = np.argwhere(np.ones((2, 2, 2))) * self.shape
        return np.allclose(
            apply_affine(self.affine, corners), apply_affine(other.affine, corners), 0, TOLERANCE_MM
        )

    def orient(self, data: np.ndarray) -> np.ndarray:
        """A view of a file's array in our order."""
        return orientations.apply_orientation(data, self.orientation)

    def image(self, data: np.ndarray) -> nib.Nifti1Image:
        """An image in the axis order of the grid's file, with sform and qform alike."""
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self.orientation)
        affine = self.affine @ orientations.inv_ornt_aff(back, self.shape)
        image = nib.Nifti1Image(orientations.apply_orientation(data, back), affine)
        image.set_sform(affine, "mni")
        image.set_qform(affine, "mni")
        image.header.set_xyzt_units("mm", "sec")
        return image

    def coordinates(self, nodes: np.ndarray | None = None) -> np.ndarray:
        """(n, 3) RAS mm of the voxels with these flat indices, or of all."""
        if nodes is not None:
            return apply_affine(self.affine, np.transpose(np.unravel_index(nodes, self.shape)))
        i, j, k = np.indices(self.shape, sparse=True)
        points = np.empty((*self.shape, 3))
        for axis, (a, b, c, offset) in enumerate(self.affine[:3]):
            np.add(a * i + b * j + offset, c * k, out=points[..., axis])
        return points.reshape(-1, 3)

    def position(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) fractional voxel indices of points in mm."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The flat index of the voxel that holds each point, or -1."""
        to_voxels, index = np.linalg.inv(self.affine), np.empty(len(points), np.intp)
        for start in range(0, len(points), _CHUNK):
            position = to_voxels[:3, :3] @ points[start : start + _CHUNK].T
            i, j, k = np.floor(position + (to_voxels[:3, 3:] + (0.5 + _NUDGE)))
            nx, ny, nz = self.shape
            inside = (i >= 0) & (i < nx) & (j >= 0) & (j < ny) & (k >= 0) & (k < nz)
            index[start : start + _CHUNK] = np.where(inside, (i * ny + j) * nz + k, -1)
        return index

    def edges(self, nodes: np.ndarray, neighbors: int) -> tuple[np.ndarray, np.ndarray]:
        return voxel_edges(self.scatter(nodes, np.ones(len(nodes), bool)), self.zooms, neighbors)

    def scatter(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A volume with `values` at the flat indices `nodes`, and 0 elsewhere."""
        volume = np.zeros(self.shape, values.dtype)
        volume.ravel()[nodes] = values
        return volume


@dataclass(frozen=True)
class Volume:
    """An array of the grid's shape, and the grid."""

    data: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, data: np.ndarray, affine: np.ndarray) -> "Volume":
        grid = Grid.of(data.shape, affine)
        return cls(grid.orient(data), grid)

    @classmethod
    def read(cls, image: Image) -> "Volume":
        data = read_volume(image)
        if data.dtype.kind == "f" and not np.isfinite(data).all():
            data = np.nan_to_num(data, posinf=0, neginf=0)
        return cls.of(data, image.affine)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The value of the voxel that holds each point, or 0."""
        index = self.grid.nearest(points)
        return np.ascontiguousarray(self.data).ravel()[index] * (index >= 0)

    def part(self, box: tuple[slice, ...]) -> "Volume":
        """A view of a box of its voxels."""
        shift = from_matvec(np.eye(3), [side.start for side in box])
        return Volume.of(self.data[box], self.grid.affine @ shift)

    def on(self, grid: Grid) -> np.ndarray:
        """Nearest-neighbour resampling in world coordinates."""
        if self.grid.matches(grid):
            return np.ascontiguousarray(self.data)
        mapping = np.linalg.inv(self.grid.affine) @ grid.affine
        if np.count_nonzero(np.abs(mapping[:3, :3]) > 1e-6) > 3:
            return self.at(grid.coordinates()).reshape(grid.shape)
        # With parallel axes, each can be looked up alone.
        axes = [
            np.floor(np.arange(size) * mapping[a, a] + mapping[a, 3] + (0.5 + _NUDGE)).astype(int)
            for a, size in enumerate(grid.shape)
        ]
        result, part, box = np.zeros(grid.shape, self.data.dtype), self.data, []
        for axis, index in enumerate(axes):
            inside = np.flatnonzero((index >= 0) & (index < self.grid.shape[axis]))
            if not len(inside):
                return result
            part = part[(slice(None),) * axis + (_as_slice(index[inside]),)]
            box.append(slice(inside[0], inside[-1] + 1))
        result[tuple(box)] = part
        return result


def _as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """A slice if they rise evenly, since that copies nothing."""
    steps = np.unique(np.diff(indices))
    if len(steps) == 1 and steps[0] > 0:
        return slice(indices[0], indices[-1] + 1, steps[0])
    return indices


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """The smallest box that holds a mask, which must not be empty."""
    from_above = np.asarray(mask.any(axis=2))
    sides = from_above.any(axis=1), from_above.any(axis=0), mask.any(axis=(0, 1))
    spans = map(np.flatnonzero, sides)
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)
