"""Head motion: estimates it against one volume of a run, and undoes it on another grid."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import ndimage

from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.registration import Pair, Stage, register_linear
from bids_mrfparc.spaces.resampling import crop, linear_map, sample

from .methods.least_squares import Realigner

_SAMPLES = 25_000
_MARGIN_MM = 9


class Tracker:
    """Finds where the head lies in other volumes on the grid of a reference."""

    def __init__(self, reference: Volume) -> None:
        self.reference = reference
        # Both methods get the voxels on square axes, since ITK refuses a sheared grid.
        self.square = np.diag([*reference.grid.zooms, 1])
        head = ndimage.binary_dilation(reference.data > reference.data.mean(), iterations=2)
        # What moves into the outermost voxels comes from beyond the field of view.
        self.head = head & np.pad(np.ones(np.subtract(head.shape, 2), bool), 1)

    def locate(self, volume: np.ndarray, seed: int, same_contrast: bool = True) -> np.ndarray:
        """The rigid 4 × 4 matrix from the reference's points to where they lie in the volume."""
        matrix = self._least_squares.fit(volume) if same_contrast else None
        if matrix is None:
            matrix = self._by_mutual_information(volume, seed)
        to_world = self.reference.grid.affine @ np.linalg.inv(self.square)
        return to_world @ matrix @ np.linalg.inv(to_world)

    @cached_property
    def _least_squares(self) -> Realigner:
        return Realigner(self.reference.data, self.head, self.reference.grid.zooms)

    def _by_mutual_information(self, volume: np.ndarray, seed: int) -> np.ndarray:
        fixed, moving, mask = (
            crop(Volume.of(data, self.square), self.head, _MARGIN_MM)
            for data in (self.reference.data, volume, self.head)
        )
        metric = f"Mattes[{{}},1,32,Regular,{min(1.0, _SAMPLES / mask.data.size):.3f}]"
        stage = Stage("Rigid[0.1]", metric, "30x20", (6, 3), (3, 2), 1e-4)
        return register_linear(Pair(fixed, moving, mask.data), [stage], np.eye(4), seed)


def realigned(
    volumes: Iterable[np.ndarray],
    grid: Grid,
    motion: np.ndarray,
    points: np.ndarray,
    order: int = 3,
    offsets: np.ndarray | float = 0.0,
) -> Iterator[np.ndarray]:
    """Each volume's values at (n, 3) points of the reference, by one interpolation.

    `offsets` are the distortion's. They keep to the scanner's axis when the head turns.
    """
    for volume, matrix in zip(volumes, motion, strict=True):
        yield sample(
            Volume(volume, grid), linear_map(matrix)(points) + offsets, order, outside=None
        )
