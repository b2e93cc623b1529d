"""Finds what is near many places at once, on a lattice of cubes. A tree search is far slower."""

import numpy as np
from scipy import ndimage

from .signals import sum_by_label

STEP_MM = 3.0
# From a point of the lattice to itself, and through the faces and the corners of its cube.
_AROUND = np.vstack([[0, 0, 0], np.eye(3), -np.eye(3), 2 * np.argwhere(np.ones((2, 2, 2))) - 1])


class NearestLabel:
    """The label of the nearest of some (n, 3) points in mm, to within the lattice's step."""

    def __init__(self, points: np.ndarray, labels: np.ndarray) -> None:
        lowest, highest = extent(points)
        self._corner = lowest - STEP_MM
        self._shape = np.rint((highest - self._corner) / STEP_MM).astype(int) + 2
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])
        position = (points - self._corner) / STEP_MM
        index = np.rint(position)
        # The point nearest to a cube's centre wins, and then the lowest label: never their order.
        n_labels, off_centre = int(labels.max()) + 1, position - index
        ranks = np.rint(1000 * np.einsum("ij,ij->i", off_centre, off_centre)).astype(int)
        empty = 1000 * n_labels
        best = np.full(self._shape, empty)
        np.minimum.at(best.ravel(), (index @ self._strides).astype(int), ranks * n_labels + labels)
        nearest = ndimage.distance_transform_edt(
            best == empty, return_distances=False, return_indices=True
        )
        self._labels = (best[tuple(nearest)] % n_labels).ravel()

    def at(self, places: np.ndarray) -> np.ndarray:
        """The (n,) labels at (n, 3) places."""
        return self._labels[self._flat(places)]

    def around(self, places: np.ndarray) -> np.ndarray:
        """The (15, n) labels at (n, 3) places, and one step away on all sides."""
        return self._labels[(_AROUND @ self._strides).astype(int)[:, None] + self._flat(places)]

    def _flat(self, places: np.ndarray) -> np.ndarray:
        index = np.clip(np.rint((places - self._corner) / STEP_MM), 1, self._shape - 2)
        return (index @ self._strides).astype(int)


class Distance:
    """To the nearest of some (n, 3) points, in mm, with the points moved onto the lattice."""

    def __init__(self, points: np.ndarray, reach: float) -> None:
        self._reach, margin = reach, int(np.ceil(reach / STEP_MM))
        self._corner = points.min(axis=0) - margin * STEP_MM
        index = np.rint((points - self._corner) / STEP_MM).astype(int)
        empty = np.ones(index.max(axis=0) + margin + 1, bool)
        empty[tuple(index.T)] = False
        self._distances = ndimage.distance_transform_edt(empty, STEP_MM).astype(np.float32)

    def at(self, places: np.ndarray) -> np.ndarray:
        """From each of (n, 3) places. Infinite beyond the reach."""
        position = (places - self._corner).T / STEP_MM
        distance = ndimage.map_coordinates(self._distances, position, float, order=1, cval=np.inf)
        return np.where(distance < self._reach, distance, np.inf)


def extent(points: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner of the box around (n, 3) points, as (2, 3)."""
    return np.transpose([(axis.min(), axis.max()) for axis in points.T])


def cells(points: np.ndarray, size: float) -> np.ndarray:
    """For each of the (n, 3) points, the number of its cube among the filled cubes of `size` mm."""
    # A grid's points lie at round numbers, where rounding error must not choose the cube.
    index = [np.floor(axis / size + 0.013).astype(int) for axis in points.T]
    index = [axis - axis.min() for axis in index]
    flat = np.ravel_multi_index(index, [axis.max() + 1 for axis in index])
    return (np.cumsum(np.bincount(flat) > 0) - 1)[flat]


def mean_by_cell(values: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The means of the rows of (n, columns) `values` in each of the `cells`."""
    sizes = np.bincount(cell)
    return sum_by_label(values, cell.astype(np.int32), len(sizes)) / sizes[:, None]
