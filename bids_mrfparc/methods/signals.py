"""Reference signals and correlations, in memory that does not grow as nodes times networks."""

from collections.abc import Iterator

import numpy as np
from scipy.fft import dct

from .compiled import kernel

_BLOCK_CELLS = 2**19


def blocks(n_rows: int, row_size: int) -> Iterator[slice]:
    """Runs of rows whose temporary arrays stay small."""
    step = max(256, _BLOCK_CELLS // max(row_size, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def lengths(series: np.ndarray) -> np.ndarray:
    """The Euclidean length of each row."""
    return np.sqrt(np.vecdot(series, series))


def normalised(rows: np.ndarray) -> np.ndarray:
    """Rows scaled to length 1. Rows of zeros stay so."""
    return rows / np.maximum(lengths(rows), 1e-20)[..., None]


def span_of(rows: np.ndarray) -> np.ndarray:
    """Orthonormal float32 columns (time, k) that span the (n, time) rows, whatever their sizes."""
    _, singular, basis = np.linalg.svd(normalised(rows.astype(np.float64)), full_matrices=False)
    return basis[singular > 1e-5].T.astype(np.float32)


def without(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The (n, time) rows less their part in the span of the orthonormal (time, k) columns."""
    return rows - (rows @ basis) @ basis.T


def unit(series: np.ndarray) -> np.ndarray:
    """Rows centred and of length 1, so that their products are correlations. Flat rows become 0."""
    centred = series - series.mean(axis=-1, keepdims=True)
    length = lengths(centred)[..., None]
    return np.divide(centred, length, out=np.zeros_like(centred), where=length > 0).astype(
        np.float32
    )


def effective_length(series: np.ndarray, others: np.ndarray | None = None) -> float:
    """The independent time points in correlations among the series, or of them with `others`.

    This is Bartlett's formula, on the mean spectrum of a sample of each.
    """
    a, b = (
        (dct(unit(rows[:: len(rows) // 1000 + 1]), norm="ortho") ** 2).sum(axis=0, dtype=np.float64)
        for rows in (series, series if others is None else others)
    )
    return float(a.sum() * b.sum() / (a @ b)) if a @ b > 0 else 1.0


@kernel
def centre(series: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen rows less their means, as float32, and the means. A flat row becomes exactly 0."""
    centred, means = np.empty((len(rows), series.shape[1]), np.float32), np.empty(len(rows))
    for i, v in enumerate(rows):
        excess = 0.0
        for t in range(series.shape[1]):
            excess += series[v, t] - series[v, 0]
        mean = means[i] = series[v, 0] + excess / series.shape[1]
        for t in range(series.shape[1]):
            centred[i, t] = series[v, t] - mean
    return centred, means


@kernel
def sum_by_label(series: np.ndarray, labels: np.ndarray, n_networks: int) -> np.ndarray:
    """(networks, time) sums of the series. A negative label leaves a node out."""
    sums = np.zeros((n_networks, series.shape[1]))
    for v in range(len(labels)):
        if labels[v] >= 0:
            total, row = sums[labels[v]], series[v]
            for t in range(len(row)):
                total[t] += row[t]
    return sums


def mean_by_label(values: np.ndarray, labels: np.ndarray, n_networks: int) -> np.ndarray:
    """The mean of one value a node over each network. NaN for a network with no nodes."""
    with np.errstate(invalid="ignore"):
        return np.bincount(labels, values, n_networks) / np.bincount(labels, minlength=n_networks)


def reference_signals(series: np.ndarray, labels: np.ndarray, n_networks: int) -> np.ndarray:
    """The mean series of each network (Nandakumar 2018, eq. 6). NaN for a network with no nodes."""
    with np.errstate(invalid="ignore"):
        return (
            sum_by_label(series, labels, n_networks)
            / np.bincount(labels, minlength=n_networks)[:, None]
        )


@kernel
def top_two(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row, the first column with the largest score, that score, and the second largest."""
    best = np.zeros(len(scores), np.int32)
    first, second = np.empty(len(scores), np.float32), np.empty(len(scores), np.float32)
    for v in range(len(scores)):
        winner, high, low = 0, np.float32(-np.inf), np.float32(-np.inf)
        for k in range(scores.shape[1]):
            score = scores[v, k]
            winner = k if score > high else winner
            low = max(low, min(high, score))
            high = max(high, score)
        best[v], first[v], second[v] = winner, high, low
    return best, first, second


def best_matches(
    series: np.ndarray, references: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`top_two` of the series' products with the `allowed` references."""
    choices = np.flatnonzero(allowed).astype(np.int32)
    columns = np.ascontiguousarray(references[choices].T)
    parts = [top_two(series[rows] @ columns) for rows in blocks(len(series), len(choices))]
    best, first, second = map(np.concatenate, zip(*parts, strict=True))
    return choices[best], first, second
