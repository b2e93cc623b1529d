"""The loops that every volume of a run goes through.

They leave the interpreter free, so that the thread which inflates the file never waits for it.
"""

import numpy as np
from scipy.sparse import csr_array

from .compiled import kernel


class Gatherer:
    """Takes weighted sums of a volume's voxels, by a (rows, voxels) matrix."""

    def __init__(self, matrix: csr_array) -> None:
        self.n_rows = matrix.shape[0]
        self._matrix = (
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data.astype(np.float32, copy=False),
        )

    def __call__(self, volume: np.ndarray, out: np.ndarray) -> None:
        """`volume` and the (rows,) `out` are float32."""
        if self.n_rows:  # To Numba, an empty column is of another type, which it would compile for.
            _weighted_sums(volume.ravel(), *self._matrix, out)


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
