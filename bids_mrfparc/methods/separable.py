"""Resampling between grids with parallel axes, one axis at a time."""

from collections.abc import Sequence

import numpy as np


def sample_axes(data: np.ndarray, positions: Sequence[np.ndarray], smooth: bool) -> np.ndarray:
    """float32 values at every combination of each axis's fractional indices, and 0 outside.

    They are blended linearly if `smooth`, and else those of the nearest voxel.
    """
    # The axis that shrinks most goes first, which leaves the least to do.
    for axis in np.argsort(
        [len(at) / size for at, size in zip(positions, data.shape, strict=True)]
    ):
        at, last = positions[axis], data.shape[axis] - 1
        along = [-1 if other == axis else 1 for other in range(data.ndim)]
        below = np.clip(np.floor(at if smooth else at + 0.5), 0, last).astype(int)
        before = (slice(None),) * axis
        values = data[*before, below].astype(np.float32)
        if smooth:
            share = (at - below).astype(np.float32).reshape(along)
            values += share * (data[*before, np.minimum(below + 1, last)] - values)
        values[*before, (at < -1e-6) | (at > last + 1e-6)] = 0
        data = values
    return data
