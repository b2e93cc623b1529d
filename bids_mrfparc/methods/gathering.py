"""The loops that every volume of a run goes through.

They leave the interpreter free, so that the thread which inflates the file never waits for it.
"""

import numpy as np

from .compiled import kernel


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
def weighted_sums(
    values: np.ndarray, starts: np.ndarray, places: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """The product of a sparse matrix, given by its three arrays, with the values."""
    for row in range(len(out)):
        total = np.float32(0)
        for e in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += weights[e] * values[np.uintp(places[e])]
        out[row] = total


@kernel
def store_columns(series: np.ndarray, first: int, volumes: np.ndarray) -> None:
    """Copies (volumes, nodes) into the (nodes, time) series, from the column `first`."""
    for v in range(len(series)):
        row = series[v, first:]
        for t in range(len(volumes)):
            row[t] = volumes[t, v]
