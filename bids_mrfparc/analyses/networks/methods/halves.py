"""Halves of a denoised scan that share no noise.

Filtering and regression tie the two ends of a scan together, so halves that were simply cut would
agree on pure noise.
"""

import numpy as np
from scipy.linalg import eigh, helmert

# Of the strongest component.
_ROUNDING_POWER = 1e-5


def in_time_order(series: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
    """(nodes, rank) parts along orthonormal signals that span the series, from early to late.

    `series` is (nodes, time), or the (nodes, n) scores on an (n, time) `basis`.
    """
    power, directions = eigh(series.T @ series)
    span = directions[:, power >= _ROUNDING_POWER * power[-1]]
    signals = span if basis is None else basis.T @ span
    times = np.arange(len(signals), dtype=signals.dtype)
    return series @ (span @ eigh((signals.T * times) @ signals)[1])


def halves_of(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of what `in_time_order` gave. Slow signals reach across the middle, so that is in neither."""
    half = max(ordered.shape[1] // 2 - 1, 1)
    return ordered[:, :half], ordered[:, -half:]


def independent_halves(series: np.ndarray, basis: np.ndarray | None = None) -> list[np.ndarray]:
    """The early and the late half, as centred rows that any method takes for series."""
    halves = halves_of(in_time_order(series, basis))
    # Helmert's rows are orthonormal and centred, so they change no product.
    return [half @ helmert(half.shape[1] + 1).astype(half.dtype) for half in halves]
