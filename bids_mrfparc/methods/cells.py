"""Cubes of tissue on one lattice in mm, for signals that are too weak to measure at a single node.

Runs on any grid or mesh share the lattice. No cell, and nothing that is pooled or interpolated
here, crosses the midline or the lesion's edge: blood supply changes at both.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

CELL_MM = 6.0
# Reaches a cell's 26 neighbours.
_REACH_MM = 1.8 * CELL_MM
# A node on a cell's wall must not hang on rounding error.
_NUDGE_MM = 0.01
_APART_MM = 1000.0
_CELLS_ACROSS = 1024


@dataclass(frozen=True)
class Cells:
    """One value for each cell."""

    keys: np.ndarray  # ascending, and the same for the same cell in every run
    coords: np.ndarray  # (cells, 3) centres of their nodes, in RAS mm
    ml: np.ndarray
    in_lesion: np.ndarray
    cortex: np.ndarray  # True for cortex outside the lesion

    @property
    def right(self) -> np.ndarray:
        return self.coords[:, 0] > -_NUDGE_MM

    def pooling(self, fwhm: float) -> csr_array:
        """(cells, cells) Gaussian weights, times the size of the cell that gives."""
        pairs = self._tree().sparse_distance_matrix(self._tree(), fwhm, output_type="ndarray")
        weights = 0.5 ** ((2 * pairs["v"] / fwhm) ** 2) * self.ml[pairs["j"]]
        return csr_array((weights.astype(np.float32), (pairs["i"], pairs["j"])))

    def regions(self, chosen: np.ndarray) -> np.ndarray:
        """A number for each connected region of the `chosen` cells, and -1 elsewhere."""
        points = _separated(self.coords, self.in_lesion)[chosen]
        a, b = KDTree(points).query_pairs(_REACH_MM, output_type="ndarray").T
        touching = csr_array((np.ones(len(a), bool), (a, b)), shape=(len(points),) * 2)
        regions = np.full(len(chosen), -1)
        regions[chosen] = connected_components(touching, directed=False)[1]
        return regions

    def grown(self, seeds: np.ndarray, within: np.ndarray, least_ml: float) -> np.ndarray:
        """The connected regions of `within` that hold at least `least_ml` of `seeds`."""
        regions = self.regions(within) + 1
        seed_ml = np.bincount(regions, self.ml * (seeds & within))
        return seed_ml[regions] >= least_ml

    def interpolation(self, coords: np.ndarray, in_lesion: np.ndarray) -> csr_array:
        """(nodes, cells) weights that sum to 1, or to 0 for a node with no cell nearby."""
        distance, nearest = self._tree().query(
            _separated(coords, in_lesion), k=4, distance_upper_bound=_REACH_MM
        )
        weights = 0.5 ** ((2 * distance / CELL_MM) ** 2)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
        rows, columns = np.nonzero(weights)
        return csr_array(
            (weights[rows, columns].astype(np.float32), (rows, nearest[rows, columns])),
            shape=(len(coords), len(self.keys)),
        )

    def near(self, chosen: np.ndarray, coords: np.ndarray) -> np.ndarray:
        """True at the (nodes, 3) points that a `chosen` cell may reach, and at some more."""
        centres = self.coords[chosen]
        low, high = centres.min(axis=0, initial=np.inf), centres.max(axis=0, initial=-np.inf)
        return ((coords > low - _REACH_MM) & (coords < high + _REACH_MM)).all(axis=1)

    def mirrored(self, values: np.ndarray) -> np.ndarray:
        """The value opposite each cell, outside the lesion. 0 where there is none."""
        return self.interpolation(self.coords * [-1, 1, 1], np.zeros_like(self.in_lesion)) @ values

    def _tree(self) -> KDTree:
        return KDTree(_separated(self.coords, self.in_lesion))


@dataclass(frozen=True)
class CellSeries:
    """A run's mean over each cell, before any smoothing."""

    cells: Cells
    series: np.ndarray  # (cells, volumes), as changes from one volume
    baseline: np.ndarray  # (cells,) mean intensity


def summing(coords: np.ndarray, in_lesion: np.ndarray) -> tuple[np.ndarray, csr_array]:
    """The keys of the cells that hold these nodes, and the (cells, nodes) matrix that adds them."""
    place = np.floor((coords + _NUDGE_MM) / CELL_MM).astype(int) + _CELLS_ACROSS // 2
    each = np.ravel_multi_index(tuple(place.T), (_CELLS_ACROSS,) * 3, mode="clip")
    keys, cell = np.unique(2 * each + in_lesion, return_inverse=True)
    entries = np.ones(len(cell), np.float32), (cell, np.arange(len(cell)))
    return keys, csr_array(entries, shape=(len(keys), len(cell)))


def average_cells(
    keys: np.ndarray,
    matrix: csr_array,
    sums: np.ndarray,
    coords: np.ndarray,
    ml: np.ndarray,
    cortex: np.ndarray,
    baseline: np.ndarray,
) -> CellSeries:
    """Turns the (cells, volumes) `sums` that `summing` gave into means.

    The last four arguments have one entry for each node. A node without signal has an `ml` of 0.
    """
    live = ml > 0
    count = matrix @ live.astype(np.float32)
    present = count > 0
    matrix, keys, count = matrix[present], keys[present], count[present]
    in_lesion = keys % 2 == 1
    cells = Cells(
        keys,
        matrix @ (coords * live[:, None]) / count[:, None],
        matrix @ ml,
        in_lesion,
        (matrix @ (cortex * live) / count > 0.5) & ~in_lesion,
    )
    series = np.ascontiguousarray(sums[present] / count[:, None], np.float32)
    return CellSeries(cells, series, matrix @ (baseline * live) / count)


def join_cells(parts: list[Cells]) -> Cells:
    """Every cell that any of the parts has."""
    first = np.unique(np.concatenate([part.keys for part in parts]), return_index=True)[1]
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Cells(*(np.concatenate(column)[first] for column in columns))


def on_cells(values: np.ndarray, own: Cells, cells: Cells) -> np.ndarray:
    """The rows of `values`, one for each of `own`, placed among `cells`. Zeros elsewhere."""
    placed = np.zeros((len(cells.keys), *values.shape[1:]), values.dtype)
    placed[np.searchsorted(cells.keys, own.keys)] = values
    return placed


def _separated(coords: np.ndarray, in_lesion: np.ndarray) -> np.ndarray:
    """Points with a fourth coordinate that keeps the hemispheres, and the lesion, far apart."""
    return np.column_stack([coords, _APART_MM * (2 * in_lesion + (coords[:, 0] > -_NUDGE_MM))])
