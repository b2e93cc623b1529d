"""Where a run's nodes lie in another template. One such warp serves every atlas from there."""

from pathlib import Path

import numpy as np

from .domain import Domain
from .grid import Grid
from .transforms import pull_back, pull_back_in_place


def warp_nodes(transform: Path, domain: Domain) -> np.ndarray:
    """(nodes, 3) mm: the point that `transform` brings to each node."""
    if not isinstance(domain, Grid):
        return pull_back([transform])(domain.coordinates())
    # With x running fastest, as it does in the field, the field is read in order.
    backwards = Grid(domain.shape[::-1], domain.affine[:, [2, 1, 0, 3]], domain.orientation)
    points = backwards.coordinates()
    pull_back_in_place(transform, points)
    in_order = points.reshape(*backwards.shape, 3).swapaxes(0, 2)
    return in_order.astype(np.float32, order="C").reshape(-1, 3)
