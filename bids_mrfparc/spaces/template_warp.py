"""Warps volumes from one template onto a run's grid in another, reading the transform once."""

from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from .grid import Grid, Volume
from .transforms import pull_back_in_place

# The last result of `_sources`. The atlas and the maps that go with it share a grid.
_last: dict[tuple[Any, ...], np.ndarray] = {}
_lock = Lock()


def warp_labels(labels: Volume, transform: Path, grid: Grid) -> np.ndarray:
    """In the grid's shape, the label that `transform` brings to each voxel's centre, or 0."""
    stat = transform.stat()
    grids = [(each.shape, each.affine.tobytes()) for each in (labels.grid, grid)]
    key = transform, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, *grids
    with _lock:
        if key not in _last:
            _last.clear()
            _last[key] = _sources(labels.grid, transform, grid)
        sources = _last[key]
    return labels.data.ravel()[sources] * (sources >= 0)


def _sources(source: Grid, transform: Path, grid: Grid) -> np.ndarray:
    """For each voxel of `grid`, the flat index on `source` of the one that lands there, or -1."""
    # With x running fastest, as it does in the field, the field is read in order.
    backwards = Grid(grid.shape[::-1], grid.affine[:, [2, 1, 0, 3]], grid.orientation)
    points = backwards.coordinates()
    pull_back_in_place(transform, points)
    return source.nearest(points).reshape(backwards.shape).T.astype(np.int32, order="C")
