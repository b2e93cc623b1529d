"""Registers a brain to the template: a search over tilts, then affine, then SyN (Avants 2008)."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from bids_mrfparc.methods.alignment import correlation, edge_agreement
from bids_mrfparc.spaces.grid import Volume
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

_VOXEL_MM = 3
_MARGIN_MM = 6
_HEAD_MARGIN_MM = 20
# Drawn outlines are tight, and the tissue beside a lesion is seldom normal.
_LESION_MARGIN_MM = 4
_RIM_MM = 10
_NODS_DEGREES = (0, -30, 30)

_INFORMATION = "Mattes[{},1,32,Regular,0.5]"
_SEARCH = Stage("Similarity[0.2]", _INFORMATION, "100", (9,), (4,), 1e-5)
_AFFINE = Stage("Affine[0.1]", _INFORMATION, "100", (6,), (2,), 1e-5)
ANATOMICAL = Stage("SyN[0.4,2,0]", "CC[{},1,1]", "12x4", (6, 3), (2, 0), 1e-7)
# An EPI image has another contrast than the template, and too little anatomy to steer a fine warp.
FUNCTIONAL = Stage("SyN[0.1,3,1]", "Mattes[{},1,32]", "30x20", (9, 6), (4, 2), 1e-7)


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
    def of(cls, template: Volume) -> "Target":
        mask = Volume(template.data > 0, template.grid)
        grid = grid_around(mask, _VOXEL_MM, _MARGIN_MM)
        return cls(resample(template, grid), resample_mask(mask, grid), np.zeros(grid.shape, bool))


def find_pose(head: Head, target: Target) -> np.ndarray:
    """The 4 × 4 affine from the template's points to the head's, from a search over nods."""
    pair = _pair(head, target)
    centre = from_matvec(np.eye(3), centre_of_mass(pair.fixed))
    onto = shift_between(pair.fixed, pair.moving) @ centre
    found = []
    for angle in _NODS_DEGREES:
        nod = from_matvec(Rotation.from_euler("x", angle, degrees=True).as_matrix())
        found.append(register_linear(pair, [_SEARCH], onto @ nod @ np.linalg.inv(centre), 0))
    best = max(found, key=lambda matrix: measure_warp(head, target, linear_map(matrix))[0])
    return register_linear(pair, [_AFFINE], best, 0)


def normalise(head: Head, target: Target, warp: Stage, seed: int) -> Warp:
    """What lies beyond the scan's view, or near either lesion, is left out of the cost."""
    return Warp(*register_warp(_pair(head, target), [_AFFINE, warp], head.pose, seed))


def measure_warp(head: Head, target: Target, to_scan: PointMap) -> tuple[float, float]:
    """The edge agreement in the template's brain, and the correlation in its outer 10 mm.

    Both look at the whole head, so skull and scalp that were taken for brain lower them.
    """
    own, grid = head.image.grid, target.image.grid
    image = resample(head.image, grid, to_scan).data
    usable = resample_mask(Volume(narrow(_usable(head), own, 4), own), grid, to_scan)
    mask = target.brain & usable & ~target.lesion
    rim = mask & ~narrow(target.brain, grid, _RIM_MM)
    agreement = edge_agreement(image, target.image.data, mask, grid.zooms)
    return agreement, correlation(image, target.image.data, rim)


def _pair(head: Head, target: Target) -> Pair:
    moving, counts = (
        crop(Volume(data, head.image.grid), head.brain, _HEAD_MARGIN_MM)
        for data in (head.image.data * head.brain, _usable(head))
    )
    healthy = ~widen(target.lesion, target.image.grid, _LESION_MARGIN_MM)
    return Pair(target.image, moving, healthy, counts.data)


def _usable(head: Head) -> np.ndarray:
    grid = head.image.grid
    return seen(head.view, grid) & ~widen(head.abnormal, grid, _LESION_MARGIN_MM)


def _point_map(content: bytes) -> PointMap:
    with TemporaryDirectory(prefix="mrfparc-") as folder:
        path = Path(folder, "warp.h5")
        path.write_bytes(content)
        return pull_back([path])
