"""A visit's pattern of connectivity, in a form that another visit's can be matched with.

Nodes are gathered into the cells of one lattice, whatever their grid or mesh. Two scans share no
time axis, but a rotation of their components brings the same tissue into line (Joshi 2018).
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from bids_mrfparc.methods.signals import lengths, normalised

from .halves import halves_of, in_time_order

CELL_MM = 6.0
REACH_CELLS = 3

_SURROUND_MM = 10.0
_N_COMPONENTS = 32
# Of the strongest component: what whitening must not raise.
_LEAST_POWER = 1e-3
# A cell's three indices are packed into one number.
_PLACES = np.array([2**20, 2**10, 1])
_OFFSET = 2**9
_BLOCK_CELLS = 6


def _steps_within(reach: float) -> np.ndarray:
    """(steps, 3) whole steps of the lattice, from the shortest, which is no step."""
    steps = np.array(list(product(range(-int(reach), int(reach) + 1), repeat=3)))
    length = np.linalg.norm(steps, axis=1)
    return steps[np.argsort(length, kind="stable")][: np.sum(length <= reach)]


STEPS = _steps_within(REACH_CELLS)


@dataclass(frozen=True)
class Pattern:
    """The features are (cells, components): of the whole scan, and of its two halves."""

    cells: np.ndarray  # (cells,), ascending, as `cells_at` numbers them
    whole: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def only(self, cells: np.ndarray) -> "Pattern":
        kept = np.isin(self.cells, cells)
        return Pattern(self.cells[kept], self.whole[kept], self.first[kept], self.second[kept])


def cells_at(coords: np.ndarray) -> np.ndarray:
    """The number of the cell that holds each of the (n, 3) points, in mm."""
    return _indices(coords) @ _PLACES


def measure_pattern(
    series: np.ndarray, coords: np.ndarray, basis: np.ndarray | None = None
) -> Pattern:
    """Of centred (nodes, time) series at (nodes, 3) mm, or of their scores on `basis`."""
    cells, cell = np.unique(cells_at(coords), return_inverse=True)
    weights = 1 / (np.bincount(cell)[cell] * np.maximum(lengths(series), 1e-20))
    means = csr_array((weights.astype(np.float32), (cell, np.arange(len(cell))))) @ series
    # What a cell shares with its surround would match just as well a few steps away.
    detail = normalised(means - _surround(cells) @ means)
    detail = in_time_order(detail, basis)
    first, second = halves_of(detail)
    return Pattern(cells, _whiten(detail), _whiten(first), _whiten(second))


def rows_after(cells: np.ndarray, steps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(steps, cells): the row of `others` that each step from each cell leads to, or -1."""
    starts, ends = _unpack(cells), _unpack(others)
    both, margin = np.vstack([starts, ends]), np.abs(steps).max()
    corner, shape = both.min(axis=0) - margin, np.ptp(both, axis=0) + 2 * margin + 1
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    rows = np.full(shape.prod(), -1)
    rows[(ends - corner) @ strides] = np.arange(len(others))
    return rows[(starts - corner) @ strides + (steps @ strides)[:, None]]


def predict(a: np.ndarray, b: np.ndarray, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """What the features `a` of `cells` should be in the other scan, where a[i] is b[rows[i]].

    Each block of cells is predicted by a map that was fitted without it. Otherwise any two scans
    would match a little, and only in place.
    """
    folds = (_unpack(cells) // _BLOCK_CELLS % 2) @ [4, 2, 1]
    everywhere, predicted = _cross(a, b, rows), np.empty((len(a), b.shape[1]), np.float32)
    for fold in np.unique(folds):
        own = folds == fold
        predicted[own] = a[own] @ (everywhere - _cross(a[own], b, rows[own]))
    return normalised(predicted)


def common_step(a: np.ndarray, b: np.ndarray, rows: np.ndarray) -> int:
    """Which of the (steps, cells) `rows` lets the scans be aligned best. A sample decides."""
    some = slice(None, None, len(a) // 2000 + 1)
    crosses = np.array([_cross(a[some], b, step[some]) for step in rows])
    return int(np.square(crosses).sum(axis=(1, 2)).argmax())


def similarity(a: np.ndarray, b: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(steps, cells) cosines of aligned features. 0 where a row is -1."""
    padded = np.vstack([b, np.zeros_like(b[:1])])
    return np.array([np.einsum("ij,ij->i", a, padded.take(step, axis=0)) for step in rows])


def chance_similarity(a: np.ndarray, b: np.ndarray, rows: np.ndarray, cells: np.ndarray) -> float:
    """What `predict` makes of unrelated cells, since neighbouring blocks share some noise."""
    cosines = similarity(predict(a, b, rows, cells), b, rows[None])
    return float(cosines.sum() / max(np.sum(rows >= 0), 1))


def _indices(coords: np.ndarray) -> np.ndarray:
    # Just over a half, so that a voxel on a cell's face does not hang on rounding error.
    return np.floor(coords / CELL_MM + 0.51).astype(np.int64)


def _unpack(cells: np.ndarray) -> np.ndarray:
    """(cells, 3) indices, each raised by _OFFSET."""
    return (cells + _PLACES.sum() * _OFFSET)[:, None] // _PLACES % _PLACES[1]


def _cross(a: np.ndarray, b: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return a[rows >= 0].T @ b[rows[rows >= 0]]


def _surround(cells: np.ndarray) -> csr_array:
    """(cells, cells) Gaussian weights, whose rows sum to 1."""
    steps = _steps_within(2 * _SURROUND_MM / CELL_MM)
    taps = np.exp(-0.5 * (CELL_MM * np.linalg.norm(steps, axis=1) / _SURROUND_MM) ** 2)
    rows = rows_after(cells, steps, cells).T
    found = rows >= 0
    weights = found * taps.astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.append(0, np.cumsum(found.sum(axis=1)))
    return csr_array((weights[found], rows[found], starts), shape=(len(cells),) * 2)


def _whiten(series: np.ndarray) -> np.ndarray:
    """The rows of U at length 1, with U S V' the leading part of the SVD."""
    series = normalised(series)
    n_times = series.shape[1]
    leading = max(n_times - _N_COMPONENTS, 0), n_times - 1
    power, directions = eigh(series.T @ series, subset_by_index=leading)
    kept = power > max(_LEAST_POWER * power[-1], 0)
    return normalised(series @ (directions[:, kept] / np.sqrt(power[kept])))
