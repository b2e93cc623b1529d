"""Head motion: estimates it against one volume of a run, and undoes it on the way to another grid."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.registration import Pair, Stage, register_linear
from bids_mrfparc.spaces.resampling import crop, linear_map, sample

_SAMPLES = 25_000
_MARGIN_MM = 9


def estimate_motion(reference: Volume, volume: np.ndarray, seed: int) -> np.ndarray:
    """The rigid matrix from the reference's points to where they lie in a volume on the same grid."""
    # ITK refuses a sheared grid, so it gets the voxels on square axes.
    square = np.diag([*reference.grid.zooms, 1])
    to_world = reference.grid.affine @ np.linalg.inv(square)
    head = ndimage.binary_dilation(reference.data > reference.data.mean(), iterations=2)
    # What moves into the outermost voxels comes from beyond the field of view.
    head &= np.pad(np.ones(np.subtract(head.shape, 2), bool), 1)
    fixed, moving, mask = (
        crop(Volume.of(data, square), head, _MARGIN_MM) for data in (reference.data, volume, head)
    )
    metric = f"Mattes[{{}},1,32,Regular,{min(1.0, _SAMPLES / mask.data.size):.3f}]"
    stage = Stage("Rigid[0.1]", metric, "30x20", (6, 3), (3, 2), 1e-4)
    pair = Pair(fixed, moving, mask.data)
    return to_world @ register_linear(pair, [stage], np.eye(4), seed) @ np.linalg.inv(to_world)


def realigned(
    volumes: Iterable[np.ndarray],
    grid: Grid,
    motion: np.ndarray,
    points: np.ndarray,
    order: int = 3,
) -> Iterator[np.ndarray]:
    """Each volume's values at (n, 3) points of the reference, by one interpolation."""
    for volume, matrix in zip(volumes, motion, strict=True):
        yield sample(Volume(volume, grid), linear_map(matrix)(points), order, outside=None)
