"""Where the brain, the deep white matter and the ventricles are."""

from functools import cache
from pathlib import Path

import numpy as np

from bids_mrfparc.formats.images import open_volume

from .grid import Grid, Volume, bounding_box
from .templates import BUNDLED, BUNDLED_SPACE

BRAIN, WHITE, CSF = 1, 2, 3
_CERTAIN = 0.9
_EROSION_MM = 2.0
# CSF at the surface of the brain borders on cortex.
_DEPTH_MM = 15.0


@cache
def template_tissue() -> Volume:
    """The bundled classes at 1 mm. WHITE and CSF are eroded, and lie clear of the cortex."""
    return Volume.read(open_volume(BUNDLED / f"tpl-{BUNDLED_SPACE}_desc-tissue_dseg.nii.gz"))


def tissue_classes(grid: Grid, probabilities: tuple[Path, ...] = ()) -> np.ndarray:
    """The classes on a grid, from maps of white matter and CSF in its space if they are given."""
    classes = template_tissue().on(grid)
    if probabilities:
        classes = np.minimum(classes, BRAIN)
        deep = _deep(classes > 0, grid)
        points = grid.coordinates(deep)
        for tissue, path in zip((WHITE, CSF), probabilities, strict=True):
            classes.flat[deep[_in_core(Volume.read(open_volume(path)), points)]] = tissue
    return classes


def _deep(brain: np.ndarray, grid: Grid) -> np.ndarray:
    """The flat indices of the voxels far below the brain's surface."""
    from scipy.ndimage import distance_transform_edt

    deep = np.zeros(grid.shape, bool)
    if brain.any():
        box = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in bounding_box(brain))
        deep[box] = distance_transform_edt(brain[box], grid.zooms) > _DEPTH_MM
    return np.flatnonzero(deep)


def _in_core(probability: Volume, points: np.ndarray) -> np.ndarray:
    """The indices of the (n, 3) points at which the tissue is certain, for _EROSION_MM around."""
    data, grid = probability.data, probability.grid
    reach = np.floor(_EROSION_MM / grid.zooms + 1e-3).astype(int)
    cube = np.argwhere(np.ones(2 * reach + 1)) - reach
    ball = cube[np.linalg.norm(cube * grid.zooms, axis=1) <= _EROSION_MM + 1e-3]
    nearest, least = grid.nearest(points), _CERTAIN * data.max()
    core = np.flatnonzero(nearest >= 0)
    voxels = np.array(np.unravel_index(nearest[core], grid.shape))
    for step in ball:
        beside = np.clip(voxels + step[:, None], 0, np.array(grid.shape)[:, None] - 1)
        certain = data[tuple(beside)] > least
        core, voxels = core[certain], voxels[:, certain]
    return core
