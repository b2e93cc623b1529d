"""The loops that every volume of a run goes through.

They leave the interpreter free, so that the thread which inflates the file never waits for it.
"""

import numpy as np
from scipy.sparse import csr_array

from .compiled import kernel

# Writing one column at a time is slow.
_BATCH = 16


class Gatherer:
    """Builds (rows, time) float32 `series` from volumes, by a (rows, voxels) matrix of weights."""

    def __init__(self, matrix: csr_array, n_volumes: int) -> None:
        self.series = np.zeros((matrix.shape[0], n_volumes), np.float32)
        self._batch = np.zeros((_BATCH, matrix.shape[0]), np.float32)
        self._matrix = (
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data.astype(np.float32, copy=False),
        )

    def add(self, t: int, volume: np.ndarray) -> None:
        """Every volume must be added in turn, up to the last. Leading ones may be left at 0."""
        slot = t % _BATCH
        _weighted_sums(volume.ravel(), *self._matrix, self._batch[slot])
        if slot == _BATCH - 1 or t == self.series.shape[1] - 1:
            _store_columns(self.series, t - slot, self._batch[: slot + 1])


@kernel
def note_change(change: np.ndarray, kept: bool, varies: np.ndarray, broken: np.ndarray) -> None:
    """Sets what is not finite to 0. A `kept` volume marks such voxels, and those that changed."""
    for v in range(len(change)):
        finite = np.abs(change[v]) < np.inf
        value = change[v] if finite else np.float32(0)
        change[v] = value
        varies[v] |= kept & (value != 0)
        broken[v] |= kept & (not finite)


@kernel
def _weighted_sums(
    values: np.ndarray, starts: np.ndarray, places: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """The product of a sparse matrix, given by its three arrays, with the values."""
    for row in range(len(out)):
        total = np.float32(0)
        for e in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += weights[e] * values[np.uintp(places[e])]
        out[row] = total


@kernel
def _store_columns(series: np.ndarray, first: int, volumes: np.ndarray) -> None:
    """Copies (volumes, rows) into the (rows, time) series, from the column `first`."""
    for v in range(len(series)):
        for t in range(len(volumes)):
            series[v, np.uintp(first + t)] = volumes[t, v]
