"""Skull stripping that keeps lesions in the brain."""

from dataclasses import replace
from functools import cache

import numpy as np
from nibabel.affines import apply_affine
from scipy import linalg, ndimage

from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.lesion import overlap
from bids_mrfparc.spaces.registration import centre_of_mass
from bids_mrfparc.spaces.resampling import grid_around, moved, resample, resample_mask, seen

from .deepbet import FIELD_MM, outline_brain
from .head import Head, bias_field, foreground, whole_scan
from .methods.cavities import find_cavities
from .normalise import Target, find_pose
from .template import NILEARN_SPACE, find_template

_MARGIN_MM = 30
_ABOVE_HEAD_MM = 10
_BRAIN_ML = 400, 2600
# Shares of white matter's brightness on a T1w.
_FLUID, _FILLING = 0.45, 0.85
_WHITE_PERCENTILE = 80


class StrippingError(ValueError):
    """What was found cannot be a brain."""


def rough_brain(scan: Volume, lesion: Volume | None = None) -> Head:
    """A first outline, which serves a rigid registration. The scan may have any contrast."""
    whole = whole_scan(scan)
    outline = outline_brain(whole, _field_centre(whole))
    _check_size(outline)
    grid = grid_around(outline, float(whole.grid.zooms[0]), _MARGIN_MM)
    image = np.maximum(resample(scan, grid).data, 0)
    in_lesion = overlap(lesion, grid) if lesion else np.zeros(grid.shape, bool)
    brain = resample_mask(outline, grid) & seen(scan.grid, grid)
    bias = bias_field(Volume(image, grid), brain & ~in_lesion)
    return Head(
        Volume(image / bias, grid),
        bias,
        brain,
        scan.grid,
        in_lesion,
        np.zeros_like(brain),
        np.eye(4),
    )


def extract_brain(scan: Volume, lesion: Volume | None, is_t1w: bool = True) -> Head:
    """The network knows upright, evenly lit, healthy heads. So its first outline serves to make
    the head look like one, and then it draws a second."""
    head = rough_brain(scan, lesion)
    grid, mm = head.image.grid, float(head.image.grid.zooms[0])
    white = np.percentile(head.image.data[head.brain & ~head.lesion], _WHITE_PERCENTILE)
    tissue = head.lesion | (head.brain & (head.image.data > _FLUID * white))
    if is_t1w:
        head = replace(head, cavities=find_cavities(head.brain, tissue, mm))
    target = _standard_brain()
    pose = find_pose(head, target)
    if is_t1w:
        expected = resample_mask(moved(Volume(target.brain, target.image.grid), pose), grid)
        expected = (expected & seen(scan.grid, grid)) | head.brain
        head = replace(head, cavities=head.cavities | find_cavities(expected, tissue, mm))

    turn = np.eye(4)
    turn[:3, :3] = linalg.polar(pose[:3, :3])[0]
    healed = Volume(np.where(head.abnormal, _FILLING * white, head.image.data), grid)
    centre = apply_affine(turn.T, centre_of_mass(Volume(head.brain, grid))) - [0, 0, 20]
    outline = moved(outline_brain(moved(healed, turn.T), centre), turn)
    brain = ndimage.binary_fill_holes(resample_mask(outline, grid) | head.abnormal) & seen(
        scan.grid, grid
    )
    _check_size(Volume(brain, grid))
    rest = bias_field(head.image, brain & ~head.abnormal)
    return replace(
        head,
        image=Volume(head.image.data / rest, grid),
        bias=head.bias * rest,
        brain=brain,
        pose=pose,
    )


@cache
def _standard_brain() -> Target:
    """The MNI templates lie close enough together that one gives the pose for all."""
    return Target.of(find_template(NILEARN_SPACE).brain())


def _field_centre(whole: Volume) -> np.ndarray:
    """The middle of what the scan shows. If that is too tall for the network, the neck goes."""
    points = whole.grid.coordinates(np.flatnonzero(foreground(whole.data)))
    if not len(points):
        raise StrippingError("the scan is empty")
    low, high = points.min(axis=0), points.max(axis=0)
    low[2] = max(low[2], high[2] + 2 * _ABOVE_HEAD_MM - FIELD_MM)
    return (low + high) / 2


def _check_size(brain: Volume) -> None:
    size = brain.data.sum() * brain.grid.voxel_ml
    if not _BRAIN_ML[0] <= size <= _BRAIN_ML[1]:
        raise StrippingError(f"it found a brain of {size:.0f} ml")
