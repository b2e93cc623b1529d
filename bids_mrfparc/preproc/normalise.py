"""Registers a brain to the template: a search over nods, then affine, then SyN (Avants 2008)."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.methods.alignment import correlation, edge_agreement
from bids_mrfparc.scratch import scratch_folder
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.registration import (
    Pair,
    RegistrationError,
    Stage,
    nodded_starts,
    register_linear,
    register_warp,
)
from bids_mrfparc.spaces.resampling import (
    crop,
    grid_around,
    linear_map,
    moved,
    narrow,
    resample,
    resample_mask,
    seen,
    widen,
)
from bids_mrfparc.spaces.transforms import PointMap, pull_back

from .head import StrippedHead

_VOXEL_MM = 3
_MARGIN_MM = 6
_HEAD_MARGIN_MM = 20
# Drawn outlines are tight, and the tissue beside a lesion is seldom normal.
_LESION_MARGIN_MM = 4
_RIM_MM = 10

_INFORMATION = "Mattes[{},1,32,Regular,0.5]"
_SEARCH = Stage("Similarity[0.2]", _INFORMATION, "100", (9,), (4,), 1e-5)
_AFFINE = Stage("Affine[0.1]", _INFORMATION, "100", (6,), (2,), 1e-5)
_ANATOMICAL = Stage("SyN[0.4,2,0]", "CC[{},1,1]", "12x8", (6, 3), (2, 0), 1e-7)
# An EPI image has another contrast than the template, and too little anatomy to steer a fine warp.
_FUNCTIONAL = Stage("SyN[0.1,3,1]", "Mattes[{},1,32]", "30x20", (9, 6), (4, 2), 1e-7)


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
class WarpFit:
    """How well a head lies on the template's brain."""

    whole: float  # the edge agreement
    core: float  # the same under the outer 10 mm, since SyN can fit any outline to any other
    rim: float  # the correlation in the outer 10 mm, which scalp taken for brain lowers
    outside: float  # the share that lands more than 3 mm outside the head's own brain mask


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


def find_pose(head: StrippedHead, target: Target) -> np.ndarray:
    """The 4 × 4 affine from the template's points to the head's, from a search over nods."""
    pair = _pair(head, target)
    starts = nodded_starts(pair.fixed, pair.moving)
    found = [register_linear(pair, [_SEARCH], start, 0) for start in starts]
    best = max(found, key=lambda matrix: measure_warp(head, target, linear_map(matrix)).whole)
    return register_linear(pair, [_AFFINE], best, 0)


def normalise(head: StrippedHead, target: Target, seed: int, is_t1w: bool = True) -> Warp:
    """Nothing beyond the scan's view, or near a lesion on either side, steers the warp."""
    pair = _pair(head, target)
    affine = register_linear(pair, [_AFFINE], head.pose, seed)
    if is_t1w:
        return Warp(*register_warp(_filled(pair, affine), [_ANATOMICAL], affine, seed))
    return Warp(*register_warp(pair, [_FUNCTIONAL], affine, seed))


def measure_warp(head: StrippedHead, target: Target, to_scan: PointMap) -> WarpFit:
    """Looks at the head with its skull, and leaves out its lesions."""
    own, grid = head.image.grid, target.image.grid
    image = resample(head.image, grid, to_scan).data
    usable = resample_mask(Volume(narrow(_usable(head), own, 4), own), grid, to_scan)
    mask = target.brain & usable & ~target.lesion
    core, template = narrow(target.brain, grid, _RIM_MM), target.image.data
    inside = resample_mask(Volume(widen(head.brain, own, 3), own), grid, to_scan)
    return WarpFit(
        whole=edge_agreement(image, template, mask, grid.zooms),
        core=edge_agreement(image, template, mask & core, grid.zooms),
        rim=correlation(image, template, mask & ~core),
        outside=float((mask & ~inside).sum() / max(1, mask.sum())),
    )


def _pair(head: StrippedHead, target: Target) -> Pair:
    moving, counts = (
        crop(Volume(data, head.image.grid), head.brain, _HEAD_MARGIN_MM)
        for data in (head.image.data * head.brain, _usable(head))
    )
    healthy = ~widen(target.lesion, target.image.grid, _LESION_MARGIN_MM)
    return Pair(target.image, moving, healthy, counts.data)


def _filled(pair: Pair, affine: np.ndarray) -> Pair:
    """The pair with no masks: what they hid of the head is replaced by the template.

    With a mask, SyN by cross-correlation fits the whole brain worse, also far from the mask.
    """
    assert pair.fixed_mask is not None and pair.moving_mask is not None
    own, grid = pair.moving.data, pair.moving.grid
    template = resample(moved(pair.fixed, affine), grid).data
    hidden = resample_mask(moved(Volume(~pair.fixed_mask, pair.fixed.grid), affine), grid)
    hidden |= ~pair.moving_mask
    both = ~hidden & (own > 0) & (template > 0)
    if not both.any():
        raise RegistrationError("no healthy brain is left to register")
    template *= np.median(own[both]) / np.median(template[both])
    return Pair(pair.fixed, Volume(np.where(hidden, template, own), grid))


def _usable(head: StrippedHead) -> np.ndarray:
    grid = head.image.grid
    return seen(head.view, grid) & ~widen(head.abnormal, grid, _LESION_MARGIN_MM)


def _point_map(content: bytes) -> PointMap:
    with scratch_folder() as folder:
        path = folder / "warp.h5"
        path.write_bytes(content)
        return pull_back([path])
