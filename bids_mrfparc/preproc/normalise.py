"""Registers a brain to the template: a search over tilts, then affine, then SyN (Avants 2008)."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from bids_mrfparc.methods.alignment import correlation, edge_agreement
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.registration import (
    Pair,
    Stage,
    centre_of_mass,
    register_linear,
    register_warp,
    shift_between,
)
from bids_mrfparc.spaces.resampling import (
    crop,
    grid_around,
    linear_map,
    narrow,
    resample,
    resample_mask,
    seen,
    widen,
)
from bids_mrfparc.spaces.transforms import PointMap, pull_back

from .head import Head

_MARGIN_MM = 10
# Drawn outlines are tight, and the tissue beside a lesion is seldom normal.
_LESION_MARGIN_MM = 4
_RIM_MM = 10
_NODS_DEGREES = (0, -30, 30)

_INFORMATION = "Mattes[{},1,32,Regular,0.5]"
_SEARCH = Stage("Similarity[0.2]", _INFORMATION, "100", (8,), (4,), 1e-5)
_AFFINE = Stage("Affine[0.1]", _INFORMATION, "100x50", (6, 4), (2, 2), 1e-5)
ANATOMICAL = Stage("SyN[0.2,3,0]", "Mattes[{},1,32]", "40x30x10", (8, 4, 2), (4, 2, 0), 1e-7)
# An EPI image shows too little anatomy to steer a fine warp.
FUNCTIONAL = Stage("SyN[0.1,3,1]", "Mattes[{},1,32]", "30x20", (8, 4), (4, 2), 1e-7)


@dataclass(frozen=True)
class Warp:
    """The content of two ITK files, which move an image to the template and back."""

    forward: bytes
    inverse: bytes

    def to_scan(self) -> PointMap:
        return _point_map(self.forward)

    def to_template(self) -> PointMap:
        return _point_map(self.inverse)


@dataclass(frozen=True)
class Target:
    """The template's brain on the voxels of a registration."""

    image: Volume
    brain: np.ndarray
    lesion: np.ndarray

    @classmethod
    def of(cls, template: Volume, mm: float) -> "Target":
        mask = Volume(template.data > 0, template.grid)
        grid = grid_around(mask, mm, _MARGIN_MM)
        return cls(resample(template, grid), resample_mask(mask, grid), np.zeros(grid.shape, bool))


def normalise(
    head: Head, view: Grid, lesion: np.ndarray, target: Target, warp: Stage, seed: int
) -> Warp:
    """`view` is the scan's own grid. What lies beyond it, or near either lesion, is left out of the cost."""
    grid, fixed = head.image.grid, target.image
    moving = crop(Volume(head.image.data * head.brain, grid), head.brain, 2 * _MARGIN_MM)
    counts = crop(Volume(_usable(grid, view, lesion), grid), head.brain, 2 * _MARGIN_MM).data
    pair = Pair(fixed, moving, ~widen(target.lesion, fixed.grid, _LESION_MARGIN_MM), counts)

    centre = from_matvec(np.eye(3), centre_of_mass(fixed))
    nods = [
        from_matvec(Rotation.from_euler("x", angle, degrees=True).as_matrix())
        for angle in _NODS_DEGREES
    ]
    starts = [shift_between(fixed, moving) @ centre @ nod @ np.linalg.inv(centre) for nod in nods]
    found = [register_linear(pair, [_SEARCH], start, seed) for start in starts]
    best = max(
        found, key=lambda matrix: measure_warp(head, view, lesion, target, linear_map(matrix))[0]
    )
    return Warp(*register_warp(pair, [_AFFINE, warp], best, seed))


def measure_warp(
    head: Head, view: Grid, lesion: np.ndarray, target: Target, to_scan: PointMap
) -> tuple[float, float]:
    """The edge agreement in the template's brain, and the correlation in its outer 10 mm.

    Both look at the whole head, so skull and scalp that were taken for brain lower them.
    """
    own, grid = head.image.grid, target.image.grid
    image = resample(head.image, grid, to_scan).data
    usable = resample_mask(Volume(narrow(_usable(own, view, lesion), own, 4), own), grid, to_scan)
    mask = target.brain & usable & ~target.lesion
    rim = mask & ~narrow(target.brain, grid, _RIM_MM)
    return edge_agreement(image, target.image.data, mask, grid.zooms), correlation(
        image, target.image.data, rim
    )


def _usable(grid: Grid, view: Grid, lesion: np.ndarray) -> np.ndarray:
    return seen(view, grid) & ~widen(lesion, grid, _LESION_MARGIN_MM)


def _point_map(content: bytes) -> PointMap:
    with TemporaryDirectory(prefix="mrfparc-") as folder:
        path = Path(folder, "warp.h5")
        path.write_bytes(content)
        return pull_back([path])
